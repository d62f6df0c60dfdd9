"""For the demos that use Gmsh: a mesh built or read on one rank, with its tags by name."""

import codecs
import re
import sys
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI

import numpy as np
from dolfinx.io.gmsh import MeshData, model_to_mesh

COMM = MPI.COMM_WORLD


def stop(message: str) -> None:
    """End every rank, and say why once."""
    sys.exit(message if COMM.rank == 0 else 1)


try:
    import gmsh
except (ImportError, OSError) as error:
    stop(
        f"This demo needs Gmsh ({error}). Run pip install gmsh and, on Debian, apt-get install "
        "libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1 libgomp1."
    )


def generate(fill: Callable[[], None]) -> tuple[MeshData, dict[str, int], dict[str, int]]:
    """The mesh that ``fill`` leaves in Gmsh, and its cell and facet tags by name. Collective."""
    dim, failure = 0, None
    if COMM.rank == 0:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        try:
            fill()
            dim = _prepare()
        except Exception as error:  # Gmsh raises nothing more specific
            failure = f"Cannot use this mesh: {error}"
    dim, failure = COMM.bcast((dim, failure))
    if failure:
        stop(failure)
    data = model_to_mesh(gmsh.model, COMM, 0, gdim=dim)
    if COMM.rank == 0:
        gmsh.finalize()
    groups = data.physical_groups.items()
    cells, facets = ({name: g.tag for name, g in groups if g.dim == d} for d in (dim, dim - 1))
    return data, cells, facets


def read(path: str) -> None:
    """Load a file of format 2.2 or 4.1, also if an editor has saved it again."""
    content = Path(path).read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16").encode()
    content = content.removeprefix(codecs.BOM_UTF8).lstrip()
    # Gmsh would run any other file as a script.
    if not content.startswith((b"$MeshFormat", b"$Comments")):
        raise ValueError(f"{path} is no Gmsh mesh of format 2.2 or 4.1: it lacks $MeshFormat.")
    if re.search(rb"\$MeshFormat\s+\S+\s+0\s", content):  # text, not binary
        content = b"\n".join([*content.splitlines(), b""])
    if b"$EndElements" not in content:
        raise ValueError(f"{path} is cut short or holds no elements: it lacks $EndElements.")
    with TemporaryDirectory() as folder:
        (copy := Path(folder, "mesh.msh")).write_bytes(content)
        try:
            gmsh.merge(str(copy))
        except Exception as error:
            raise ValueError(f"Gmsh cannot read {path}: {error}".replace(str(copy), path)) from None


def _prepare() -> int:
    """Mend or refuse what DOLFINx cannot take, and return the mesh's dimension."""
    model = gmsh.model
    dim = next((d for d in (3, 2) if len(model.mesh.getElementTypes(d))), 0)
    if dim == 0:
        raise ValueError("it has no cells. Gmsh saves only those that are in a physical group.")
    if len(model.mesh.getElementTypes(dim)) > 1 or len(model.mesh.getElementTypes(dim - 1)) > 1:
        raise ValueError("it mixes kinds of cells or facets. Mesh it with one kind.")
    points = model.mesh.getNodes()[1].reshape(-1, 3)
    if dim == 2 and np.ptp(points[:, 2]) > 1e-9 * np.ptp(points):
        raise ValueError("it has no volume cells, and is not flat in the x-y plane.")
    # DOLFINx needs nodes numbered without gaps, each cell in one group, and distinct names.
    model.mesh.renumberNodes()
    if untagged := [
        e for _, e in model.getEntities(dim) if not len(model.getPhysicalGroupsForEntity(dim, e))
    ]:
        model.addPhysicalGroup(dim, untagged)
    for d, entity in model.getEntities(dim) + model.getEntities(dim - 1):
        if len(tags := model.getPhysicalGroupsForEntity(d, entity)) > 1:
            raise ValueError(f"its physical groups {tags[0]} and {tags[1]} overlap.")
    for d, tag in model.getPhysicalGroups():
        if not model.getPhysicalName(d, tag):
            model.setPhysicalName(d, tag, f"group {tag} of dimension {d}")
    return dim
