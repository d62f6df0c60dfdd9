"""The quadrature points of an integral, from which a reduced model takes its own."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import sparse
from ufl import classes

from ..._dense.nonlinear.terms import Integrand, Term
from ..._dense.nonlinear.weights import stratified
from ..forms.assembler import Assembler
from ..parallel.ranks import total
from ..releases import evaluate, outer_facets
from ..statement.compiler import compiled_expression
from ..statement.regions import entities, tags_of
from .forms import Part, Symbols
from .integrands import Pointwise, ReferenceState, pointwise

CANDIDATES = 24_000  # several times the most that are kept, however fine the mesh
_CHUNK = 10_000  # entities evaluated at once
_SIZES = (
    classes.CellVolume,
    classes.Circumradius,
    classes.CellDiameter,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
    classes.FacetArea,
    classes.MinFacetEdgeLength,
    classes.MaxFacetEdgeLength,
)


@dataclass(frozen=True, eq=False)
class Candidates:
    """This rank's share of an integral's points: all, or on a large mesh a sample.

    Attributes:
        features: For each feature, the matrix from this rank's dofs, with ghosts, to the points.
        fields: `Term.typical`, and then `Term.fields`.
        gram: If the points are only a sample, the bilinear form of ``typical``.
    """

    integrand: Integrand
    weights: np.ndarray
    fields: np.ndarray
    features: list[sparse.csr_array]
    gram: ufl.Form | None

    def term(self, comm: MPI.Comm, columns: np.ndarray) -> Term:
        """On the first rank, the term for a basis whose last column is the lift. Collective."""
        own = self.weights[None, :], self.fields, np.array([f @ columns for f in self.features])
        shares = comm.gather(own) if comm.size > 1 else None
        weights, fields, values = (
            (np.concatenate(p, axis=1) for p in zip(*shares)) if shares else own
        )
        basis = np.ascontiguousarray(values[..., :-1])
        typical, fields = np.split(fields, [len(basis)])
        level = values[..., -1].copy()
        return Term(self.integrand, weights[0], typical, fields, basis, basis, level)


def candidates(
    part: Part, symbols: Symbols, usual: ReferenceState, assembler: Assembler
) -> Candidates:
    """Evaluate an integral's weights, fields and shape functions at its points. Collective."""
    compiled, integral = pointwise(part, symbols, usual), part.form.integrals()[0]
    domain, comm = assembler.mesh, assembler.comm
    places, (points, rule) = _places(integral, domain), _rule(part.name, integral, domain)

    def evaluator(
        scalars: list[ufl.core.expr.Expr],
    ) -> Callable[[np.ndarray], Iterator[np.ndarray]]:
        options = assembler.work.jit_options
        expression = compiled_expression(ufl.as_vector(scalars), domain, points, options)
        return lambda where: (
            evaluate(expression, domain, where[first : first + _CHUNK])
            for first in range(0, len(where), _CHUNK)
        )

    scale = _scale(integral)
    # The coordinate ties the vector to the mesh, if nothing else does.
    wanted = [ufl.SpatialCoordinate(domain)[0], scale, *compiled.leaves]
    sizes = [row for row, leaf in enumerate(wanted) if isinstance(leaf, _SIZES)]
    measured = [_size_of_each(wanted[row], integral, places, assembler) for row in sizes]
    blocks = []
    evaluated = evaluator([scale if isinstance(leaf, _SIZES) else leaf for leaf in wanted])
    for index, values in enumerate(evaluated(places)):
        for row, size in zip(sizes, measured):
            values[:, :, row] = size[index * _CHUNK : (index + 1) * _CHUNK, None]
        blocks.append(_weights_and_fields(compiled, values, rule))
    empty = _weights_and_fields(compiled, np.zeros((0, len(rule), 2 + len(compiled.leaves))), rule)
    data = np.concatenate([empty, *blocks], axis=1)

    complete = comm.allreduce(data.shape[1]) <= CANDIDATES
    chosen = np.arange(data.shape[1])
    if not complete:
        chosen, weights = _sample(comm, data)
        data = np.vstack([weights, data[1:, chosen]])
    place, point = np.divmod(chosen, len(rule))
    tests = [assembler.test.dx(*axes) if axes else assembler.test for axes in compiled.features]
    dofs = assembler.space.dofmap.list[places[place] if places.ndim == 1 else places[place, 0]]
    tables = np.empty((len(place), len(tests), dofs.shape[1]))
    for index, values in enumerate(evaluator(tests)(places[place])):
        rows = slice(index * _CHUNK, (index + 1) * _CHUNK)
        values = values.reshape(len(values), len(rule), *tables.shape[1:])
        tables[rows] = values[np.arange(len(values)), point[rows]]
    shape = len(place), len(assembler.embedding.lift.x.array)
    starts = np.arange(len(place) + 1) * dofs.shape[1]
    features = [
        sparse.csr_array((table.ravel(), dofs.ravel(), starts), shape=shape)
        for table in tables.swapaxes(0, 1)
    ]
    trials = [assembler.trial.dx(*axes) if axes else assembler.trial for axes in compiled.features]
    products = [size * y * v for size, y, v in zip(compiled.typical, trials, tests)]
    gram = None if complete else ufl.Form([integral.reconstruct(integrand=sum(products))])
    return Candidates(compiled.integrand, data[0], data[1:], features, gram)


def _size_of_each(
    size: classes.Expr, integral: ufl.Integral, places: np.ndarray, assembler: Assembler
) -> np.ndarray:
    """Return the value of one of the `_SIZES` on each cell or facet of ``places``. Collective.

    FFCx compiles some of them only in forms, so this takes the mean by an integral. The facets
    with the same number in their cells are assembled together, since no two share a cell.
    """
    domain, values = assembler.mesh, np.zeros(len(places))
    space = fem.functionspace(domain, ("DG", 0))
    cells = places if places.ndim == 1 else places[:, 0]
    groups = [np.ones(len(places), dtype=bool)]
    if places.ndim == 2:
        facets = len(basix.topology(domain.basix_cell())[-2])
        groups = [places[:, 1] == number for number in range(facets)]
    for group in groups:
        region = {"subdomain_id": 0, "subdomain_data": [(0, places[group].ravel())]}
        integrals = []
        for factor in (size, 1):
            part = integral.reconstruct(integrand=factor * ufl.TestFunction(space), **region)
            (kernel,) = assembler.compile(ufl.Form([part]))
            integrals.append(fem.assemble_vector(kernel).array[space.dofmap.list[cells[group], 0]])
        values[group] = integrals[0] / integrals[1]
    return values


def _scale(integral: ufl.Integral) -> ufl.core.expr.Expr:
    """The measure of an entity over that of its reference, at a point.

    FFCx 0.9 has no facet's Jacobian in expressions, so a facet's is from Nanson's formula.
    """
    domain = integral.ufl_domain()
    volume = abs(ufl.JacobianDeterminant(domain))
    if integral.integral_type() == "cell":
        return volume
    normal = ufl.classes.ReferenceNormal(domain)
    stretched = ufl.JacobianInverse(domain).T * normal
    slant = sum(map(abs, normal))  # √2 or √3 on the slanted facet of a simplex, and otherwise 1
    return volume * ufl.sqrt(ufl.dot(stretched, stretched)) * slant


def _weights_and_fields(compiled: Pointwise, values: np.ndarray, rule: np.ndarray) -> np.ndarray:
    _, scale, *leaves = np.moveaxis(values, 2, 0)
    with np.errstate(all="ignore"):  # a branch that is not taken may overflow
        rows = np.broadcast_arrays(scale * rule, *compiled.fields(leaves))
    return np.array([row.ravel() for row in rows], dtype=float)


def _sample(comm: MPI.Comm, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points that follow the cells, the volume and each field, and their new weights."""
    weights = np.maximum(data[0], 0)
    sizes = np.nan_to_num(np.abs(data[1:]), posinf=0) * weights
    parts = np.vstack([weights > 0, weights, sizes])
    sums = total(comm, np.append(parts.sum(axis=1), data[0].sum()))
    shares = np.where(sums[:-1] > 0, 1.0, 0.0)
    shares[2:] /= max(shares[2:].sum(), 1)
    density = (shares / shares.sum() / np.where(shares, sums[:-1], 1)) @ parts
    count = int(np.ceil(CANDIDATES * density.sum()))
    chosen, chances = stratified(density, count)
    return chosen, weights[chosen] / chances * sums[-1] / sums[1]


def _places(integral: ufl.Integral, domain: mesh.Mesh) -> np.ndarray:
    """This rank's cells, or pairs of a cell and one of its facets."""
    topology, tags = domain.topology, tags_of(integral)
    if integral.integral_type() == "cell":
        owned = topology.index_map(topology.dim).size_local
        return entities(integral, tags) if tags else np.arange(owned, dtype=np.int32)
    if tags:
        return entities(integral, tags).reshape(-1, 2)
    return outer_facets(domain)


def _rule(name: str, integral: ufl.Integral, domain: mesh.Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The points and weights that FFCx gives the integral."""
    metadata, cell = integral.metadata(), domain.basix_cell()
    if integral.integral_type() != "cell":
        cell, *others = set(basix.cell.subentity_types(cell)[-2])
        if others:
            raise ValueError(f"{name} may not have state or time on facets of two shapes.")
    if cell == basix.CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    kind = metadata.get("quadrature_rule", "default")
    if kind == "custom":
        return np.array(metadata["quadrature_points"]), np.array(metadata["quadrature_weights"])
    if kind == "vertex":
        corners = basix.cell.geometry(cell)
        return corners, np.full(len(corners), basix.cell.volume(cell) / len(corners))
    kind = basix.quadrature.string_to_type(kind)
    return basix.make_quadrature(cell, metadata["quadrature_degree"], rule=kind)
