"""The statement of a control problem."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from .._basics import checks
from .._constraints.bounds import read_bounds
from .._parallel.ranks import together
from .._problem.inputs import Reader, check_space, check_state_space
from .._problem.statement import Statement
from .._time.piecewise import merge


class ControlProblem:
    """Find m intensities u(t), between their bounds, that minimise ::

        J = ½ ∫ c(y - y_d, y - y_d) dt + γ/2 ‖y(T) - y_T‖² + α/2 ∫ |u|² dt,

    where ``m(y_t, v) + a(y, v) = f(t; v) + Σ u_i(t) b_i(v)`` and ``y(0) = y_0``.

    Collective. Nothing is assembled here: each solve reads the values that the ``Function``s
    and ``Constant``s have then. None means the default.

    Args:
        V: A scalar, continuous Lagrange space of any degree.
        T: The final time.
        alpha: α, which is positive.
        controls: A list of shapes (number, UFL expression, ``Function``) or linear forms.
        time: The ``Constant`` that stands for t in the data. Its value is never changed.
        target: y_d, as a shape, a `TimeSeries`, or a list of ``(profile, shape)`` pairs. A
            profile is a Python function of t or a `TimeSeries` of numbers.
        source: f, given like ``target`` or as a linear form.
        initial: y_0, which is projected in L² with the wall values imposed.
        terminal_target: y_T.
        bounds: ``(lower, upper)``, each None, a number, m numbers, a `TimeSeries` or a
            function of t that returns numbers.
        bcs: Dirichlet conditions, constant in time. Other walls are natural.
        mass, stiffness, observation: The forms m, a and c; by default L², ∇·∇ and L².
        terminal_weight: γ.
        breakpoints: Times at which the data jump or spike.
        quadrature_degree: For the data that are not given as forms. By default UFL's
            estimate, lowered on large meshes.

    Raises:
        TypeError, ValueError: On every rank, naming the argument.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        *,
        T: float,
        alpha: float,
        controls: Any,
        time: fem.Constant | None = None,
        target: Any = None,
        source: Any = None,
        initial: Any = None,
        terminal_target: Any = None,
        bounds: Any = None,
        bcs: Any = None,
        mass: ufl.Form | None = None,
        stiffness: ufl.Form | None = None,
        observation: ufl.Form | None = None,
        terminal_weight: float | None = 0.0,
        breakpoints: Any = None,
        quadrature_degree: int | None = None,
    ) -> None:
        check_state_space(V)
        self.V = V
        with together(V.mesh.comm):
            self.T, self.alpha = checks.positive("T", T), checks.positive("alpha", alpha)
            weight = 0.0 if terminal_weight is None else terminal_weight
            self.terminal_weight = checks.nonnegative("terminal_weight", weight)
            breaks = _read_breakpoints(breakpoints, self.T)
            read = Reader(V, _read_time(time), breaks)
            if quadrature_degree is not None:
                quadrature_degree = checks.count("quadrature_degree", quadrature_degree, 0, 60)
            shapes = _read_controls(read, controls)
            fields = {"initial": initial, "terminal_target": terminal_target}
            forms = {"mass": mass, "stiffness": stiffness, "observation": observation}
            stated = Statement(
                V=V,
                breaks=breaks,
                alpha=self.alpha,
                time=time,
                controls=shapes,
                bcs=read.walls(bcs),
                target=read.datum("target", target, may_be_form=False),
                source=read.datum("source", source, may_be_form=True),
                **{n: None if x is None else read.expression(n, x) for n, x in fields.items()},
                terminal_weight=self.terminal_weight,
                forms={
                    n: read.steady(n, read.form(n, a, 2)) for n, a in forms.items() if a is not None
                },
                bounds=read_bounds(bounds, breaks, len(shapes)),
                quadrature_degree=quadrature_degree,
            )
        numbers = (self.T, self.alpha, self.terminal_weight, len(shapes))
        names = ("T", "alpha", "terminal_weight", "The number of controls")
        for name, values in zip(names, zip(*V.mesh.comm.allgather(numbers))):
            if len(set(values)) > 1:
                raise ValueError(f"{name} differs between the ranks: {values}.")
        read.check_coverage(stated.bcs)
        bounds, breaks = V.mesh.comm.bcast((stated.bounds, breaks))
        self._statement = replace(stated, bounds=bounds, breaks=breaks)


def statement_of(problem: Any, name: str = "problem") -> Statement:
    """The problem's record, with the weights that its attributes hold now."""
    if not isinstance(problem, ControlProblem):
        raise TypeError(f"{name} must be a ControlProblem, not {type(problem).__name__}.")
    stated = problem._statement  # noqa: SLF001  the one way from this face to its record
    return replace(stated, alpha=problem.alpha, terminal_weight=problem.terminal_weight)


def _read_time(time: Any) -> fem.Constant | None:
    if not isinstance(time, fem.Constant | None):
        raise TypeError(f"time must be a dolfinx.fem.Constant, not {type(time).__name__}.")
    if time is not None and time.ufl_shape:
        raise ValueError(f"time must be a scalar Constant, but has shape {time.ufl_shape}.")
    return time


def _read_breakpoints(breakpoints: Any, end: float) -> np.ndarray:
    times = checks.real_array("breakpoints", () if breakpoints is None else breakpoints).ravel()
    slack = 1e-12 * end  # 3 * 0.1 is not quite 0.3
    if len(outside := times[(times < -slack) | (times > end + slack)]):
        raise ValueError(f"breakpoints must lie in [0, {end:g}], but one is {outside[0]:g}.")
    return merge(np.array([0.0, end]), times[times < end - slack])


def _read_controls(read: Reader, controls: Any) -> list[Any]:
    if not isinstance(controls, list | tuple | np.ndarray) or getattr(controls, "ndim", 1) != 1:
        raise TypeError(f"controls must be a list of shapes, not {type(controls).__name__}.")
    if len(controls) == 0:
        raise ValueError("controls must hold at least one shape.")
    return [
        read.steady(f"controls[{i}]", read.shape(f"controls[{i}]", shape, may_be_form=True))
        for i, shape in enumerate(controls)
    ]


def zero_boundary(V: fem.FunctionSpace) -> list[fem.DirichletBC]:
    """The ``bcs`` that hold the whole boundary at zero. Collective."""
    check_space("V", V)
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    dofs = fem.locate_dofs_topological(V, topology.dim - 1, mesh.exterior_facet_indices(topology))
    return [fem.dirichletbc(fem.Constant(V.mesh, np.zeros(V.value_shape)), dofs, V)]
