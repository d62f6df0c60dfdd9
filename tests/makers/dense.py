"""Random dense control problems, with no mesh."""

from dataclasses import replace

import numpy as np

from dolfinx_podsnap._dense.constraints.bounds import read_bounds
from dolfinx_podsnap._dense.constraints.limits import BUDGET, STATE, read_limit
from dolfinx_podsnap._dense.model.dense import DenseSystem
from dolfinx_podsnap._dense.model.system import Loads
from dolfinx_podsnap._dense.model.task import Outputs, Profiles, Task
from dolfinx_podsnap._dense.optimise.discrete import DiscreteProblem
from dolfinx_podsnap._dense.time.piecewise import Piecewise
from dolfinx_podsnap._dense.time.schemes import Galerkin
from dolfinx_podsnap._dense.time.series import as_piecewise


def random_problem(rng, *, symmetric=True, alpha=1e-2, bounds=None, size=5, controls=2):
    span, skew = np.array([0.0, 1.0]), rng.normal(size=(size, size))
    stiffness = np.diag(10 ** rng.uniform(0, 2.5, size)) + (0 if symmetric else 9 * (skew - skew.T))
    sensor, final = rng.normal(size=(2, size, size - 1))
    wanted = rng.normal(size=(1, size))
    observation = sensor @ sensor.T
    vectors = rng.normal(size=(controls, size)), rng.normal(size=(1, size)), wanted @ observation
    loads = Loads(*vectors, np.zeros((1, size)))
    matrices = stiffness, observation, 0.1 * final @ final.T
    system = DenseSystem(*matrices, loads, 0.1 * rng.normal(size=size), symmetric)

    def wave():
        speed, phase = rng.uniform(3, 12, 2)
        return Profiles.of([as_piecewise("wave", lambda t: np.sin(speed * t + phase), span)], span)

    limits, gram = read_bounds(bounds, span, controls), wanted @ observation @ wanted.T
    task = Task(span, alpha, limits, wave(), wave(), gram, Piecewise.constant(span, 0), 0.0)
    return system.diagonalised(np.eye(size))[0], task


def with_readings(rng, system, task, *, sensors=2, wall=True, weight=1.0):
    """With a weight for each control and tracked sensors. The first control may be a wall.

    The wall's field has a part that C sees among the modes, and one beyond them.
    """
    size, controls, span = system.size, task.bounds.size, task.breaks
    rows, direct = rng.normal(size=(sensors + 1, size)), np.zeros((sensors + 1, controls))
    walls, by_target = np.zeros_like(direct), np.zeros((1, sensors + 1))
    if wall:
        field = 0.3 * rng.normal(size=size)
        rows[-1], walls[-1, 0] = field @ system.observation, 1
        direct[:, 0] = *0.3 * rng.normal(size=sensors), field @ rows[-1] + rng.uniform(0.01, 0.1)
        by_target[0, -1] = -field @ system.loads.target[0]

    def waves():
        speed, phase = rng.uniform(1, 8, (2, sensors + 1))
        is_sensor = np.arange(sensors + 1) < sensors
        wave = as_piecewise(
            "wave", lambda t: is_sensor * np.sin(speed * t + phase), span, len(rows)
        )
        return Profiles.of([wave], span)

    by_source = np.append(rng.normal(size=sensors), 0)[None]
    weights = np.append(weight * rng.uniform(0.5, 2, sensors), 0)
    outputs = Outputs(direct, waves(), by_source, by_target, weights, waves(), walls)
    task = replace(task, outputs=outputs).with_alpha(task.alpha * 10 ** rng.uniform(0, 1, controls))
    return replace(system, loads=replace(system.loads, outputs=rows)), task


def with_limits(rng, system, task, free, *, rows=3, budget=True):
    """With limits on ``rows`` new readings and on the controls' sum, which ``free`` passes.

    ``free`` is the state and the control without limits. The limits are feasible, since each
    stays clear of the response to half that control.
    """
    span, controls, known = task.breaks, task.bounds.size, len(system.loads.outputs)
    new = rng.normal(size=(1, system.size)) + 0.3 * rng.normal(size=(rows, system.size))
    direct = np.zeros((rows, controls))
    direct[:, 0] = rng.normal(size=rows) * 0.1 * (task.outputs is not None)
    old = task.outputs or Outputs.none(task)
    outputs = old.extended(direct, np.zeros(rows), np.zeros((1, rows)))
    loads = replace(system.loads, outputs=np.vstack([system.loads.outputs, new]))
    system, task = replace(system, loads=loads), replace(task, outputs=outputs)

    times, (state, control) = np.linspace(0, 1, 2001), free
    problem = DiscreteProblem(system, task, Galerkin(2), times[::10])
    tame = problem.state(problem.moments(control * 0.3)).continuous()
    values = [
        y(times) @ new.T + s * control(times) @ direct.T for y, s in ((state, 1), (tame, 0.3))
    ]
    limits = ()
    for sign in (-1, 1):
        wild, safe = (np.max(sign * v) for v in values)
        level = sign * (safe + rng.uniform(0.1, 0.9) * abs(wild - safe) + 1e-3 * np.ptp(values[0]))
        limits += read_limit("limit", STATE, sign, level, known + np.arange(rows), span)
    if budget:
        most = max(control(times).sum(axis=1).max(), 0) * rng.uniform(0.4, 0.9)
        limits += read_limit("budget", BUDGET, 1, most, None, span)
    return system, replace(task, limits=limits)
