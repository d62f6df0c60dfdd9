"""A linear form that depends on time: compiled once, and assembled on any part of the mesh."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from ..forms.assembler import Assembler
from ..parallel.ranks import total
from ..releases import cell_nodes
from ..statement.clocked import Clocked
from ..statement.regions import Listed, by_cell, tags_of

Selection = Sequence[np.ndarray | slice]
"""Which rows of its ``entities`` each `Region` is to take."""

_CODIMENSIONS = {"cell": 0, "exterior_facet": 1}


@dataclass(frozen=True)
class Region:
    """Cells or outer facets of this rank, and the integrals over them.

    Attributes:
        entities: A row for each, as DOLFINx lists it; the first column is the cell.
    """

    kind: str
    entities: np.ndarray
    integrals: list[ufl.Integral]

    @property
    def cells(self) -> np.ndarray:
        return self.entities[:, 0]

    @property
    def codimension(self) -> int:
        return _CODIMENSIONS[self.kind]


class MovingForm:
    """A linear form in time, whose cell and outer-facet integrals can be confined. Collective.

    Integrals of any other type are always assembled whole.
    """

    def __init__(self, assembler: Assembler, name: str, form: ufl.Form, datum: Clocked) -> None:
        self.assembler, self.name, self.datum = assembler, name, datum
        self.form = assembler.pinned(form)
        groups: dict[tuple[object, ...], list[ufl.Integral]] = {}
        self._others = []
        for integral in self.form.integrals():
            if (kind := integral.integral_type()) in _CODIMENSIONS:
                tags = tags_of(integral)
                key = (kind, id(integral.subdomain_data()), *tags) if tags else (kind,)
                groups.setdefault(key, []).append(integral)
            else:
                self._others.append(integral)
        self.regions = [
            Region(group[0].integral_type(), by_cell(group[0], assembler.mesh), group)
            for group in groups.values()
        ]
        self.everything: Selection = [slice(None)] * len(self.regions)
        counts = np.array([len(region.entities) for region in self.regions], dtype=float)
        self.counts = total(assembler.comm, counts)
        numbered = [
            integral.reconstruct(subdomain_id=number, subdomain_data=None)
            for number, region in enumerate(self.regions)
            for integral in region.integrals
        ]
        self._bind = assembler.unbound(ufl.Form(numbered), ufl.Form(self._others))

    def on(self, selection: Selection) -> list[fem.Form]:
        """Return the compiled kernels, bound to the selected entities."""
        if selection is self.everything:
            return self._whole
        return self._bound(selection)

    def nodes(self, region: Region) -> np.ndarray:
        """Return the geometry's nodes for the cell of each of the region's entities."""
        return cell_nodes(self.assembler.mesh)[region.cells]

    def touched(self, selection: Selection) -> np.ndarray:
        """Return the dofs, ghosts included, to which assembly on this rank may add."""
        dofmap = self.assembler.space.dofmap
        if self._others or not self.regions:
            return np.arange(dofmap.index_map.size_local + dofmap.index_map.num_ghosts)
        cells = [region.cells[chosen] for region, chosen in zip(self.regions, selection)]
        return np.unique(dofmap.list[np.concatenate(cells)])

    def rows(self, times: np.ndarray, selection: Selection) -> np.ndarray:
        """Assemble the load at each time. The result has shape (times, owned dofs)."""
        form, rows = self.on(selection), np.empty((len(times), self.assembler.embedding.owned))
        for row, t in zip(rows, times):
            self.datum.set_time(t)
            row[:] = self.assembler.assembled(f"{self.name}, at t = {t:g},", form)
        return rows

    @cached_property
    def _whole(self) -> list[fem.Form]:
        return self._bound(self.everything)

    def _bound(self, selection: Selection) -> list[fem.Form]:
        listed: Listed = {}
        for number, (region, chosen) in enumerate(zip(self.regions, selection)):
            listed.setdefault(region.kind, []).append((number, region.entities[chosen].ravel()))
        return self._bind(listed)
