"""`load_model`: a model from its file, linear or not."""

from __future__ import annotations

from typing import Any

from ..._dense.nonlinear.record import NonlinearRecord
from ..._io.atomic import FilePath
from ..._io.model_file import read_model
from .fields import OnMesh, fields_of
from .model import Model
from .nonlinear_model import NonlinearModel


def load_model(path: FilePath, *, basis: Any = None) -> Model:
    """Read what `Model.save` wrote. It needs only NumPy and SciPy, and is not collective.

    Args:
        path: The file.
        basis: The model's own basis, from `load_basis`, if fields are wanted.

    Raises:
        ValueError: The file is damaged, is no model, or is from a newer release; or the basis
            belongs to another model.
    """
    if not isinstance(basis, OnMesh | None):
        raise TypeError(
            f"basis must come from load_basis(path, V), not be a {type(basis).__name__}."
        )
    record = read_model(path)
    if basis is not None and fields_of(basis).basis_id != record.basis_id:
        raise ValueError(f"basis is not that of the model in {path}; save both from one solution.")
    return (NonlinearModel if isinstance(record, NonlinearRecord) else Model)(record, basis)  # type: ignore[arg-type]
