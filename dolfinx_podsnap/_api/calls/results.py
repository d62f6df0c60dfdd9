"""From the records of a linear call to the objects that users hold."""

from __future__ import annotations

from dataclasses import replace

from ..._mesh.basis.reduction import ModelOnMesh
from ..._paper.coarse import CoarseResult
from ..objects.basis import Basis
from ..objects.fields import fields_of
from ..objects.location import Location
from ..objects.mesh_fields import MeshFields
from ..objects.model import Model
from ..objects.solution import Run, Solution


def as_model(found: ModelOnMesh) -> Model:
    fields = MeshFields(found.modes.embedding, found.modes, found.problem)
    return Model(found.record, Basis(found.modes), fields)


def as_solution(run: Run, found: ModelOnMesh, coarse: CoarseResult | None) -> Solution:
    model, location = as_model(found), None
    if coarse is not None:
        fields = None if coarse.embedding is None else MeshFields(coarse.embedding)
        location = Location(coarse.located, fields)
    run = replace(run, model=found.record, as_stated=True)
    return Solution(run, fields_of(model), model, location)
