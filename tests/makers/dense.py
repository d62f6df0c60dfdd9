"""Random dense control problems, with no mesh."""

import numpy as np

from dolfinx_podsnap._constraints.bounds import read_bounds
from dolfinx_podsnap._system.dense import DenseSystem
from dolfinx_podsnap._system.system import Loads
from dolfinx_podsnap._system.task import Profiles, Task
from dolfinx_podsnap._time.piecewise import Piecewise
from dolfinx_podsnap._time.series import as_piecewise


def random_problem(rng, *, symmetric=True, alpha=1e-2, bounds=None, size=5, controls=2):
    span, skew = np.array([0.0, 1.0]), rng.normal(size=(size, size))
    stiffness = np.diag(10 ** rng.uniform(0, 2.5, size)) + (0 if symmetric else 9 * (skew - skew.T))
    sensor, final = rng.normal(size=(2, size, size - 1))
    wanted = rng.normal(size=(1, size))
    observation = sensor @ sensor.T
    vectors = rng.normal(size=(controls, size)), rng.normal(size=(1, size)), wanted @ observation
    loads = Loads(*vectors, np.zeros((1, size)))
    matrices = stiffness, observation, 0.1 * final @ final.T
    system = DenseSystem(*matrices, loads, 0.1 * rng.normal(size=size), symmetric)

    def wave():
        speed, phase = rng.uniform(3, 12, 2)
        return Profiles.of([as_piecewise("wave", lambda t: np.sin(speed * t + phase), span)], span)

    limits, gram = read_bounds(bounds, span, controls), wanted @ observation @ wanted.T
    task = Task(span, alpha, limits, wave(), wave(), gram, Piecewise.constant(span, 0), 0.0)
    return system.diagonalised(np.eye(size))[0], task
