"""Where the demos write."""

import tempfile
from pathlib import Path


def output_folder() -> Path:
    """``./output``, tried by every rank: if the first alone failed, the rest would wait for it."""
    folder = Path("output")
    folder.mkdir(exist_ok=True)
    with tempfile.TemporaryFile(dir=folder):
        return folder
