"""What a saved figure must show."""

import numpy as np
from matplotlib.image import imread


def has_curves(path):
    """Whether it has ink in colour, which empty axes with their black frames and labels do not."""
    return np.count_nonzero(np.ptp(imread(path)[..., :3], axis=2) > 0.2) > 200
