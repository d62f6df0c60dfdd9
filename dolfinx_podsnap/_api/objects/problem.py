"""The statement of a control problem."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..._dense.constraints.bounds import read_bounds
from ..._dense.time.piecewise import merge
from ..._mesh.parallel.ranks import raise_on_all_ranks, same_on_all_ranks
from ..._mesh.parametric.placement import check_placement
from ..._mesh.statement.inputs import Reader, check_space, check_state_space, is_form
from ..._mesh.statement.limits import read_limits, read_state_bounds
from ..._mesh.statement.linearity import as_linear, check_state
from ..._mesh.statement.parameters import read_parameters
from ..._mesh.statement.regions import outer_dofs
from ..._mesh.statement.sensors import StatedSensor, placed, read_sensor
from ..._mesh.statement.statement import Statement
from ..._util import checks
from .sensor import Sensor


class ControlProblem:
    """Find m intensities u(t), between their bounds, that minimise ::

        J = ½ ∫ c(y - y_d, y - y_d) dt + γ/2 ‖y(T) - y_T‖² + α/2 ∫ |u|² dt,

    where ``m(y_t, v) + a(y, v) = f(t; v) + Σ u_i(t) b_i(v)`` and ``y(0) = y_0``.

    With ``state`` or ``time`` in them, m, a, f and the b_i may vary with y and t.

    Collective. Nothing is assembled here: each solve reads the values that the ``Function``s
    and ``Constant``s have then. None means the default. Of its attributes, ``alpha`` and
    ``terminal_weight`` may be set later, and ``V`` and ``T`` may be read.

    Args:
        V: A scalar, continuous Lagrange space of any degree.
        T: The final time.
        alpha: α, which is positive: one number, or one for each control. Only `simulate` can do
            without.
        controls: A list, or a dictionary by name, of shapes (number, UFL expression,
            ``Function``), linear forms, or ``DirichletBC``s whose values the control multiplies.
            Only `simulate` can do without.
        time: The ``Constant`` that stands for t. Its value is never changed.
        state: The ``Function`` of V that stands for y in ``mass``, ``stiffness``, ``source`` and
            ``controls``. Its values are neither read nor changed.
        target: y_d, as a shape, a `TimeSeries`, or a list of ``(profile, shape)`` pairs. A
            profile is a Python function of t or a `TimeSeries` of numbers.
        source: f, given like ``target`` or as a linear form.
        initial: y_0, which is projected in L² with the wall values imposed.
        terminal_target: y_T.
        bounds: ``(lower, upper)``, each None, a number, m numbers, a `TimeSeries` or a
            function of t that returns numbers.
        state_bounds: ``(lower, upper)`` for the state at every dof and time, each None, a function
            of t, or given like ``target``.
        budget: A number, a function of t or a `TimeSeries` that ``Σ u_i(t)`` may not pass.
        bcs: ``DirichletBC``s, and ``(profile, DirichletBC)`` pairs for values in time. Pairs and
            controls add to whatever else holds the same dofs. Other walls are natural.
        sensors: A list of `Sensor`. If one has a target, and neither ``target`` nor
            ``observation`` is given, the field itself is not tracked.
        mass, stiffness, observation: The forms m, a and c; by default L², ∇·∇ and L².
        terminal_weight: γ, or a symmetric bilinear form in place of γ times the L² product.
        breakpoints: Times at which the data jump or spike.
        quadrature_degree: For the data that are not given as forms. By default UFL's
            estimate, lowered on large meshes.
        parameters: ``{name: (constant, low, high)}``, for scalar ``Constant``s in ``mass``,
            ``stiffness``, ``source``, ``controls`` and ``initial``. `reduce` and `calibrate` keep
            them open within those ranges. Every other call uses their present values.

    Raises:
        TypeError, ValueError: On every rank, naming the argument.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        *,
        T: float,
        alpha: Any = None,
        controls: Any = None,
        time: fem.Constant | None = None,
        state: fem.Function | None = None,
        target: Any = None,
        source: Any = None,
        initial: Any = None,
        terminal_target: Any = None,
        bounds: Any = None,
        state_bounds: Any = None,
        budget: Any = None,
        bcs: Any = None,
        sensors: Any = None,
        mass: ufl.Form | None = None,
        stiffness: ufl.Form | None = None,
        observation: ufl.Form | None = None,
        terminal_weight: float | ufl.Form | None = 0.0,
        breakpoints: Any = None,
        quadrature_degree: int | None = None,
        parameters: Any = None,
    ) -> None:
        check_state_space(V)
        with raise_on_all_ranks(V.mesh.comm):
            breaks = _read_breakpoints(breakpoints, checks.positive("T", T))
            read = Reader(V, _read_time(time), breaks)
            if quadrature_degree is not None:
                quadrature_degree = checks.count("quadrature_degree", quadrature_degree, 0, 60)
            names, shapes = _read_controls(read, controls)
            if alpha is not None:
                alpha = checks.weights("alpha", alpha, len(shapes), names)
            self.alpha = alpha
            probes = _read_sensors(read, sensors)
            if target is observation is None and any(s.target is not None for s in probes):
                observation = ufl.Form([])
            fields = {"initial": initial, "terminal_target": terminal_target}
            forms = {"mass": mass, "stiffness": stiffness, "observation": observation}
            forms = {n: read.form(n, a, 2) for n, a in forms.items() if a is not None}
            read.steady("observation", forms.get("observation", ufl.Form([])))
            weight = 0.0 if terminal_weight is None else terminal_weight
            if is_form(weight):
                name = "terminal_weight"
                forms["terminal"], weight = read.steady(name, read.form(name, weight, 2)), 1.0
            self.terminal_weight = checks.nonnegative("terminal_weight", weight)
            if bounds is not None and not shapes:
                raise ValueError("bounds needs controls.")
            if budget is not None and not shapes:
                raise ValueError("budget needs controls.")
            stated = Statement(
                V=V,
                breaks=breaks,
                alpha=self.alpha,
                time=time,
                controls=shapes,
                names=names,
                walls=read.walls(bcs),
                sensors=probes,
                limits=read_limits(read, probes, budget),
                state_bounds=read_state_bounds(read, state_bounds),
                target=read.datum("target", target, may_be_form=False),
                source=read.datum("source", source, may_be_form=True),
                **{n: None if x is None else read.expression(n, x) for n, x in fields.items()},
                terminal_weight=self.terminal_weight,
                forms=forms,
                bounds=read_bounds(bounds, breaks, len(shapes), names),
                quadrature_degree=quadrature_degree,
                state=state,
                parameters=read_parameters(parameters, time),
            )
            check_state(stated)
            check_placement(stated)
        _check_ranks_agree(stated)
        read.check_coverage(stated.walls)
        breaks, bounds, limits = same_on_all_ranks(
            V.mesh.comm,
            lambda: (stated.breaks, stated.bounds, stated.limits),
            "One of breakpoints, bounds, budget and the sensors' limits",
        )
        stated = replace(stated, breaks=breaks, bounds=bounds, limits=limits)
        self._statement = replace(stated, sensors=placed(V, probes))

    @property
    def V(self) -> fem.FunctionSpace:
        """The state's space."""
        return self._statement.V

    @property
    def T(self) -> float:
        """The final time."""
        return self._statement.T

    def __setattr__(self, name: str, value: Any) -> None:
        is_argument = name in inspect.signature(ControlProblem).parameters
        if is_argument and name not in ("alpha", "terminal_weight"):
            raise AttributeError(
                f"{name} cannot be set on a problem; only alpha and terminal_weight can. State a "
                "new ControlProblem, or change the value of a Constant or Function in this one."
            )
        super().__setattr__(name, value)


def statement_of(
    problem: Any, name: str = "problem", *, to_optimise: bool = True, linear: bool = True
) -> Statement:
    """The problem's record, with the weights that its attributes hold now.

    With ``linear`` it is free of ``state``, and a problem that cannot be is refused.
    """
    if not isinstance(problem, ControlProblem):
        raise TypeError(f"{name} must be a ControlProblem, not {type(problem).__name__}.")
    stated = problem._statement  # noqa: SLF001  the one way from the object to its record
    if to_optimise and (not stated.controls or problem.alpha is None):
        missing = "alpha" if stated.controls else "controls"
        raise ValueError(f"{name} has no {missing}, so it can be simulated but not optimised.")
    alpha = problem.alpha
    if alpha is not None:
        alpha = checks.weights("alpha", alpha, len(stated.controls), stated.names)
    weight = checks.nonnegative("terminal_weight", problem.terminal_weight)
    stated = replace(stated, alpha=alpha, terminal_weight=weight)
    if (plain := as_linear(stated) if linear else stated) is None:
        raise ValueError(
            f"{name} has state or time in its equation's coefficients, but this call needs a "
            "linear equation with constant ones. Use solve, solve_full or simulate."
        )
    return plain


def problem_of(stated: Statement) -> ControlProblem:
    """Wrap a record that is already checked in a public `ControlProblem`."""
    problem = ControlProblem.__new__(ControlProblem)
    problem.alpha, problem.terminal_weight = stated.alpha, stated.terminal_weight
    problem._statement = stated  # noqa: SLF001  the one way back
    return problem


def _check_ranks_agree(stated: Statement) -> None:
    facts = {
        "T": stated.T,
        "alpha": np.asarray(stated.alpha).tolist(),
        "terminal_weight": stated.terminal_weight,
        "The number of controls": len(stated.controls),
        "The order of the controls' names": stated.names,
        "The list of limits": [*(x.label for x in stated.limits), *stated.state_bounds],
        "The list of parameters": [(x.name, x.low, x.high) for x in stated.parameters],
        "The number of (profile, bc) pairs": len(stated.moving_walls),
        "The list of the sensors' weights": [sensor.weight for sensor in stated.sensors],
    }
    for name, values in zip(facts, zip(*stated.comm.allgather(list(facts.values())))):
        if any(value != values[0] for value in values):
            raise ValueError(f"{name} differs between the ranks: {values}.")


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


def _read_controls(read: Reader, controls: Any) -> tuple[tuple[str, ...], list[Any]]:
    """Split ``controls`` into their names, if they have any, and their shapes."""
    if controls is None:
        return (), []
    if isinstance(controls, Mapping):
        names = tuple(checks.name("A name in controls", key) for key in controls)
        entries = list(controls.items())
    elif isinstance(controls, list | tuple | np.ndarray) and getattr(controls, "ndim", 1) == 1:
        names, entries = (), list(enumerate(controls))
    else:
        raise TypeError(
            f"controls must be a list or a dictionary of shapes, not {type(controls).__name__}."
        )
    if not entries:
        raise ValueError("controls must hold at least one shape; to simulate only, leave it out.")

    def shape(label: str, value: Any) -> Any:
        if isinstance(value, fem.DirichletBC):
            return read.wall(label, value)
        return read.shape(label, value, may_be_form=True)

    return names, [shape(f"controls[{key!r}]", value) for key, value in entries]


def _read_sensors(read: Reader, sensors: Any) -> list[StatedSensor]:
    if not isinstance(sensors, list | tuple):
        sensors = [] if sensors is None else [sensors]
    stated: list[StatedSensor] = []
    for index, sensor in enumerate(sensors):
        if not isinstance(sensor, Sensor):
            raise TypeError(f"sensors must be a list of Sensor, not of {type(sensor).__name__}.")
        new = replace(read_sensor(read, index, **vars(sensor)), origin=sensor)
        if any(new.name == old.name for old in stated):
            raise ValueError(f"Two sensors have the name {new.name!r}.")
        stated.append(new)
    return stated


def zero_boundary(V: fem.FunctionSpace) -> list[fem.DirichletBC]:
    """The ``bcs`` that hold the whole boundary at zero. Collective."""
    check_space("V", V)
    return [fem.dirichletbc(fem.Constant(V.mesh, np.zeros(V.value_shape)), outer_dofs(V), V)]
