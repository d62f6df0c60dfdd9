"""VTK's XML files, for fields of one scalar Lagrange space.

DOLFINx's ``VTKFile`` writes the same kinds of file, but as text, and it says nothing when a
write fails.
"""

from __future__ import annotations

import base64
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from xml.sax.saxutils import quoteattr

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
from dolfinx import fem, plot

from .._mesh.parallel.ranks import raise_on_all_ranks
from .._mesh.statement.regions import owned_cells
from .atomic import replacing

_VTK_PYRAMID = 14


class GridWriter:
    """Writes ``.pvtu`` files, each with one ``.vtu`` piece per rank in ``folder``. Collective."""

    def __init__(self, space: fem.FunctionSpace, folder: Path) -> None:
        self._comm, self._folder = space.mesh.comm, folder
        space = _drawable(space)
        self._field = fem.Function(space)
        owned = owned_cells(space.mesh)
        cells, types, points = _vtk_mesh(space, owned)
        nodes = space.dofmap.dof_layout.num_dofs
        connectivity = cells.reshape(len(owned), nodes + 1)[:, 1:]
        self._sizes = f'NumberOfPoints="{len(points)}" NumberOfCells="{len(owned)}"'
        self._mesh = (
            f"<Points>{_array('points', 'Float64', points, components=3)}</Points>\n<Cells>"
            + _array("connectivity", "Int32", connectivity)
            + _array("offsets", "Int32", nodes * (owned + 1))
            + _array("types", "UInt8", types)
            + "</Cells>\n"
        )

    def write(self, path: Path, functions: Iterable[fem.Function]) -> None:
        fields = {function.name: self._nodal_values(function) for function in functions}
        pieces = [self._folder / f"{path.stem}_{rank}.vtu" for rank in range(self._comm.size)]
        with raise_on_all_ranks(self._comm):
            data = "".join(_array(name, "Float64", values) for name, values in fields.items())
            piece = f"<Piece {self._sizes}>\n{self._mesh}<PointData>{data}</PointData></Piece>"
            _write(pieces[self._comm.rank], "UnstructuredGrid", [piece])
            if self._comm.rank == 0:
                index = [
                    '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>',
                    "<PPointData>",
                    *(f'<PDataArray type="Float64" Name="{name}"/>' for name in fields),
                    "</PPointData>",
                    *(f"<Piece Source={_link(path, piece)}/>" for piece in pieces),
                ]
                _write(path, "PUnstructuredGrid", index)

    def _nodal_values(self, function: fem.Function) -> np.ndarray:
        if function.function_space != self._field.function_space:
            self._field.interpolate(function)
            self._field.x.scatter_forward()
            function = self._field
        return function.x.array.copy()


def _vtk_mesh(space: fem.FunctionSpace, cells: np.ndarray) -> tuple[np.ndarray, ...]:
    """The cells, cell types and points, as from ``plot.vtk_mesh``, but for pyramids too."""
    if space.mesh.basix_cell() != basix.CellType.pyramid:
        return plot.vtk_mesh(space, cells)
    nodes = space.dofmap.list[cells][:, [0, 1, 3, 2, 4]]  # VTK goes round the base
    listed = np.insert(nodes, 0, nodes.shape[1], axis=1).ravel()
    return listed, np.full(len(cells), _VTK_PYRAMID), space.tabulate_dof_coordinates()


def _drawable(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """The space itself, or one that holds it and has the evenly spaced nodes of VTK's cells."""
    cell, degree = space.mesh.basix_cell(), space.ufl_element().degree
    if cell == basix.CellType.prism and degree == 1:
        degree = 2  # vtk_mesh knows no linear prism
    elif cell == basix.CellType.pyramid:
        degree = 1  # VTK's other pyramids have other nodes, so only the corners are drawn
    elif degree <= 2 and space.element.interpolation_ident:
        return space
    even = basix.LagrangeVariant.equispaced
    return fem.functionspace(
        space.mesh, basix.ufl.element("P", cell, degree, lagrange_variant=even)
    )


def write_collection(path: Path, steps: Mapping[float, Path]) -> None:
    """Write the ``.pvd`` file that gives each step's file its time."""
    entries = (f'<DataSet timestep="{t!r}" file={_link(path, step)}/>' for t, step in steps.items())
    _write(path, "Collection", entries)


def _link(origin: Path, target: Path) -> str:
    return quoteattr(target.relative_to(origin.parent).as_posix())


def _array(name: str, kind: str, values: np.ndarray, components: int = 1) -> str:
    """A ``DataArray`` element, which holds the byte count and the data in base 64."""
    data = values.astype(kind.lower()).tobytes()
    text = base64.b64encode(np.uint64(len(data)).tobytes() + data).decode()
    attributes = f'type="{kind}" Name="{name}" NumberOfComponents="{components}" format="binary"'
    return f"<DataArray {attributes}>{text}</DataArray>\n"


def _write(path: Path, kind: str, lines: Iterable[str]) -> None:
    order = f"{sys.byteorder.title()}Endian"
    # From version 2.2 on, VTK orders the nodes of a curved hexahedron as DOLFINx does.
    opening = f'<VTKFile type="{kind}" version="2.2" byte_order="{order}" header_type="UInt64">'
    with replacing(path) as file:
        for line in ['<?xml version="1.0"?>', opening, f"<{kind}>", *lines, f"</{kind}></VTKFile>"]:
            file.write(f"{line}\n".encode())
