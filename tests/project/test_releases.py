"""Other releases of DOLFINx than the installed one, as far as they can be imitated."""

import re

from mpi4py import MPI  # noqa: F401

import dolfinx
import pytest
from launch import ROOT
from problems import heaters, space

import dolfinx_podsnap as ps
from dolfinx_podsnap._mesh import releases as _releases


@pytest.fixture
def first_use(monkeypatch):
    def of(version):
        monkeypatch.setattr(dolfinx, "__version__", f"{version[0]}.{version[1]}.0")
        monkeypatch.setattr(_releases, "RELEASE", version)
        return ps.__getattr__("zero_boundary")

    return of


def test_an_older_release_is_refused_by_name(first_use):
    with pytest.raises(ImportError, match=r"supports DOLFINx 0\.9, 0\.10 and 0\.11, not 0\.8\.0"):
        first_use((0, 8))(None)


def test_a_newer_release_is_warned_of(first_use):
    with pytest.warns(UserWarning, match=r"supports DOLFINx 0\.9, 0\.10 and 0\.11, not 0\.12\.0"):
        assert first_use((0, 12)) is ps.zero_boundary


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_basis_is_saved_without_the_geometry_of_0_11(monkeypatch, tmp_path):
    V = space("interval", 8)
    basis = ps.solve(heaters(V), tol=1e-2).basis
    monkeypatch.setattr(dolfinx.mesh.Geometry, "dofmaps", property(), raising=False)
    basis.save(tmp_path / "basis.npz")
    loaded = ps.load_basis(tmp_path / "basis.npz", V)
    assert loaded.modes[0].x.array == pytest.approx(basis.modes[0].x.array)


def test_what_differs_between_releases_is_used_in_one_file():
    differs = r"\.dofmaps|\.cmaps|\.interpolation_points|compute_integration_domains|dag_traverser"
    sources = (ROOT / "dolfinx_podsnap").rglob("*.py")
    users = [path.name for path in sources if re.search(differs, path.read_text(encoding="utf-8"))]
    assert users == ["releases.py"]
