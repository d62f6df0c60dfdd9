"""What one call owns: the user's options, its report, and its PETSc objects."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any, TypeVar

from mpi4py import MPI

from petsc4py import PETSc

from ..._util.report import Report
from ..._util.threads import one_thread
from ..releases import release_traversers, was_read
from .ranks import raise_on_all_ranks

T = TypeVar("T")
Options = Mapping[str, Any]

# These solvers add their name to the options' prefix. The solves on the fine mesh add none.
_SOLVERS = ("locate_", "pod_")


@dataclass
class Workspace:
    """Made by `workspace`. Objects that it `own`s are destroyed together, on all ranks.

    Attributes:
        used: The options that PETSc has read on this rank, with their whole prefixes.
    """

    petsc_options: dict[str, Any]
    prefix: str
    form_compiler_options: dict[str, Any]
    jit_options: dict[str, Any]
    report: Report
    cleanup: ExitStack = field(default_factory=ExitStack)
    used: set[str] = field(default_factory=set)

    @property
    def remedies(self) -> set[str]:
        """For `conclude`: whether the user's own tolerances for PETSc may stand in the way."""
        names = "ksp_rtol", "ksp_atol"
        return (
            {"ksp"}
            if any(self.chosen(self.petsc_options, self.prefix, x) for x in names)
            else set()
        )

    def own(self, petsc_object: T) -> T:
        self.cleanup.callback(petsc_object.destroy)  # type: ignore[attr-defined]
        return petsc_object

    def chosen(self, options: Options, prefix: str, name: str) -> str | None:
        """What the user has set ``name`` to, in ``options`` or in PETSc's database."""
        if name in options:
            return str(options[name])
        return PETSc.Options(prefix).getString(name, "") or None

    def meant_for(self, solver: str, *families: str) -> dict[str, Any]:
        """The options for one of the `_SOLVERS`: those that name it, and those of its families.

        ``petsc_options`` go before PETSc's database, and in each, those that name the solver.
        """
        options: dict[str, Any] = {}
        for given in (PETSc.Options(self.prefix).getAll(), self.petsc_options):
            options |= {name: value for name, value in given.items() if name.startswith(families)}
            named = (name for name in given if name.startswith(solver))
            options |= {name.removeprefix(solver): given[name] for name in named}
        return options

    @contextmanager
    def options(self, prefix: str, defaults: Options, given: Options) -> Iterator[None]:
        """Put options in PETSc's database for a while, and leave it as it was found."""
        database = PETSc.Options(prefix)
        wanted = {**{k: v for k, v in defaults.items() if not database.hasName(k)}, **given}
        before = {name: database.getString(name) for name in wanted if database.hasName(name)}
        try:
            for name, value in wanted.items():
                database.delValue(name)  # which forgets that it was read
                database[name] = value
            yield
            self.used.update(prefix + name for name in given if was_read(database, prefix + name))
        finally:
            for name in wanted:
                database.delValue(name)
            for name, value in before.items():
                database[name] = value


@contextmanager
def workspace(
    comm: MPI.Comm,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
    form_compiler_options: Options | None = None,
    jit_options: Options | None = None,
    progress: bool | None = None,
    *,
    large_products: bool = False,
) -> Iterator[Workspace]:
    """Check the user's options, and yield the `Workspace` of one call. Collective.

    BLAS is held to one thread, unless ``large_products`` is set and the program has only one rank.
    """
    with raise_on_all_ranks(comm):
        if not isinstance(petsc_options_prefix, str | None):
            raise TypeError("petsc_options_prefix must be a string.")
        petsc = _copied("petsc_options", petsc_options)
        work = Workspace(
            {name.lstrip("-"): value for name, value in petsc.items()},
            petsc_options_prefix or "podsnap_",
            _copied("form_compiler_options", form_compiler_options),
            _copied("jit_options", jit_options),
            Report(progress, speaks=comm.rank == 0, gather=comm.allgather),
        )
    threads = nullcontext() if large_products and MPI.COMM_WORLD.size == 1 else one_thread()
    with threads, work.cleanup:
        work.cleanup.callback(release_traversers)
        try:
            yield work
        except KeyboardInterrupt as interrupt:
            vars(interrupt).setdefault("solution", None)  # It came before the first result.
            raise
    _warn_of_unused(work, set().union(*comm.allgather(work.used)))


def _warn_of_unused(work: Workspace, used: set[str]) -> None:
    unused = [
        name
        for name in work.petsc_options
        if all(work.prefix + solver + name not in used for solver in ("", *_SOLVERS))
    ]
    if unused:
        warnings.warn(
            f"petsc_options has {', '.join(unused)}, which no solver of this call used: misspelt, "
            "or meant for a method that did not run.",
            stacklevel=5,
        )


def _copied(name: str, options: Options | None) -> dict[str, Any]:
    if options is None:
        return {}
    if not isinstance(options, Mapping) or not all(isinstance(key, str) for key in options):
        raise TypeError(f"{name} must be a dictionary whose keys are strings.")
    return dict(options)
