"""A form of the user's as the inner product."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import space

import dolfinx_podsnap as ps
from dolfinx_podsnap._mesh.basis import inner_product


def setting():
    V = space("triangle", 5)
    snapshots = [fem.Function(V) for _ in range(3)]
    for j, snapshot in enumerate(snapshots, start=1):
        snapshot.interpolate(lambda x, j=j: 300 + np.cos(j * x[0]))
    return snapshots, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]


@pytest.mark.parallel
@pytest.mark.parametrize("factorised", [True, False])
def test_only_an_inner_product_is_taken(monkeypatch, factorised):
    if not factorised:
        monkeypatch.setattr(inner_product, "DIRECT_LIMIT", {2: 0})
    snapshots, y, v, _ = setting()
    plain, flow = (fem.Constant(snapshots[0].function_space.mesh, c) for c in (1e-3, 0.0))
    form = (ufl.dot(ufl.grad(y), ufl.grad(v)) + plain * y * v + flow * y.dx(0) * v) * ufl.dx
    assert len(ps.pod(snapshots, inner_product=form, modes=3)) == 3
    for plain.value, flow.value, cause in ((0, 0, "definite"), (-1, 0, "definite"), (1, 1, "symm")):
        with pytest.raises(ValueError, match=f"inner_product.*{cause}"):
            ps.pod(snapshots, inner_product=form, modes=3)


@pytest.mark.parallel
def test_projection_in_the_axisymmetric_product(comm, shared_path):
    snapshots, y, v, r = setting()
    basis = ps.pod(snapshots, inner_product=y * v * r * ufl.dx, modes=2)
    products = [fem.assemble_scalar(fem.form(snapshots[0] * m * r * ufl.dx)) for m in basis.modes]
    basis.save(shared_path / "basis.npz")
    for each in (basis, ps.load_basis(shared_path / "basis.npz", snapshots[0].function_space)):
        assert each.project(snapshots[0]) == pytest.approx(comm.allreduce(np.array(products)))
