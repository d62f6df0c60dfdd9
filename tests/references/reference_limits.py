"""The optimum under limits as a quadratic programme, by PIQP. It shares no code with the library.

Controls are linear on each step and may jump. The state follows them exactly, in the eigenvectors
of the equation. Limits are imposed at both ends and at four Gauss points of every step.
"""

from dataclasses import dataclass

import numpy as np
import piqp
from reference_scheme import gauss


@dataclass
class Limit:
    """``sign * (state @ rows.T + control @ direct.T - level(t)) <= 0``, on all the dofs."""

    name: str
    sign: int
    rows: np.ndarray
    direct: np.ndarray
    level: object

    def quantity(self, states, controls):
        return states @ self.rows.T + controls @ self.direct.T

    def excess(self, times, states, controls):
        return self.sign * (self.quantity(states, controls) - self.level(times))


def graded_grid(system, steps, depth=5):
    """Equal steps, halved towards both ends, the data's jumps and their layers."""
    T, halves = system.T, 0.5 ** np.arange(1, depth + 1) / steps
    marks = np.array([0, T, *system.breakpoints])
    parts = [np.linspace(0, T, steps + 1), marks, (marks[:, None] + T * np.r_[-halves, halves])]
    parts += [at + width * np.linspace(-4, 4, 1 + steps // 3) for at, width in system.layers]
    grid = np.unique(np.clip(np.concatenate([np.ravel(part) for part in parts]), 0, T))
    return grid[np.append(True, np.diff(grid) > 1e-11 * T)]


def true_response(whole, control, breaks, parts=3):
    """Times on both sides of every break and between them, and the states and controls there."""
    T = whole.system.T
    grid = np.union1d(graded_grid(whole.system, 100, 24), breaks)
    grid = np.interp(np.arange(parts * (len(grid) - 1) + 1) / parts, np.arange(len(grid)), grid)
    grid = np.unique(np.clip(np.r_[grid, grid - 1e-13 * T], 0, T))
    grid = grid[np.append(True, np.diff(grid / T) > 0)]  # `states` works in units of T
    return grid[:-1], whole.states(control, grid), control(grid[:-1])


class Programme:
    """The unknowns are the controls at both ends of each step, in the scale of `Whole`."""

    def __init__(self, whole, grid):
        system, (embed, H, known) = whole.system, whole.parts
        self.whole, self.grid = whole, grid
        points, weights = gauss(4)
        local, widths = np.r_[1e-9, points, 1 - 1e-9], np.diff(self.grid)
        times = self.times = (self.grid[:-1, None] + widths[:, None] * local).ravel()
        weights = np.outer(widths, np.r_[0, weights, 0]).ravel()
        m = system.B.shape[1]
        self._hats = np.kron(np.eye(len(widths)), np.c_[1 - local, local])
        self._controls = np.einsum("tk,ij->tikj", self._hats, np.eye(m)).reshape(len(times), m, -1)
        self._driven = self._responses(local)

        fine = np.union1d(graded_grid(system, 100, 24), times)
        rest = whole.states(lambda t: np.zeros((len(t), m)), fine)[np.searchsorted(fine, times)]
        self._at_rest, z = rest, (rest - known(times)) @ embed.T
        self._spread = embed, H

        Z, U, (X, Q, q) = self._driven, self._controls, system.direct
        pull = system.target(times)
        on_state = (system.C @ Z + X @ U) * weights[:, None, None]
        on_control = (X.T @ Z + (Q + system.alpha * np.eye(m)) @ U) * weights[:, None, None]
        self._hessian = np.tensordot(Z, on_state, ((0, 1), (0, 1))) + Z[-1].T @ system.M0 @ Z[-1]
        self._hessian += np.tensordot(U, on_control, ((0, 1), (0, 1)))
        self._gradient = np.einsum("t,ti,tik->k", weights, z @ system.C - pull, Z)
        self._gradient += np.einsum("t,ti,tik->k", weights, z @ X - q(times), U)
        self._gradient += (z[-1] @ system.M0 - system.terminal_load) @ Z[-1]
        running = np.sum((z @ system.C - 2 * pull) * z, axis=1) + system.target_square(times)
        final = (z[-1] @ system.M0 - 2 * system.terminal_load) @ z[-1] + system.terminal_square
        self._constant = (weights @ running + final) / 2

    def _responses(self, local):
        """By time, free dof and unknown."""
        system = self.whole.system
        rates, vectors = np.linalg.eig(np.linalg.solve(system.M, system.A))
        loads = np.linalg.solve(system.M @ vectors, system.B)
        (size, m), widths = loads.shape, np.diff(self.grid)
        state = np.zeros((size, len(widths), 2, m), dtype=loads.dtype)
        result = np.empty((len(widths), len(local), size, state[0].size))
        for j, width in enumerate(widths):
            s = np.append(local, 1.0)[:, None]
            x = s * width * rates
            small = np.abs(x) < 1e-4
            safe = np.where(small, 1, x)
            held = np.where(small, 1 - x / 2 + x**2 / 6, -np.expm1(-x) / safe)
            ramp = s * np.where(small, 1 / 2 - x / 6 + x**2 / 24, (1 - held) / safe)
            states = np.exp(-x)[..., None, None, None] * state
            states[:, :, j] += (
                width
                * (s[..., None] * np.stack([held - ramp, ramp], 2))[..., None]
                * loads[:, None]
            )
            result[j], state = (
                (vectors @ states[:-1].reshape(len(local), size, -1)).real,
                states[-1],
            )
        return result.reshape(-1, *result.shape[2:])

    def response(self, x):
        """The states on all dofs and the user's controls, at ``times``."""
        (embed, H), u = self._spread, self._controls @ x
        return self._at_rest + self._driven @ x @ embed + u @ H, u / self.whole.scales

    def solve(self, limits=()):
        """The unknowns, the cost, and by name the cost saved for each unit that a limit gives.

        The rows that the last solution passes are added until there are none.
        """
        (embed, H), scales = self._spread, self.whole.scales
        lower, upper = (
            np.ravel(side) for side in self.whole.system.bounds(np.repeat(self.grid[1:], 2))
        )
        rows, room, owners = np.zeros((0, len(lower))), np.zeros(0), np.zeros(0, dtype=int)
        for _ in range(60):
            x, forces = self._solved(lower, upper, rows, room)
            states, controls = self.response(x)
            known = len(rows)
            for index, limit in enumerate(limits):
                excess = limit.excess(self.times, states, controls)
                worst, at = excess.max(axis=1), excess.argmax(axis=1)
                t = np.flatnonzero(worst > 1e-7 * np.ptp(limit.quantity(states, controls)) + 1e-9)
                picked = limit.rows[at[t]]
                direct = picked @ H.T + limit.direct[at[t]] / scales
                new = np.einsum("ti,tik->tk", picked @ embed.T, self._driven[t])
                new = limit.sign * (new + np.einsum("ti,tik->tk", direct, self._controls[t]))
                rows, room = np.vstack([rows, new]), np.append(room, new @ x - worst[t])
                owners = np.append(owners, np.full(len(t), index))
            if len(rows) == known:
                prices = dict.fromkeys((limit.name for limit in limits), 0.0)
                for index, limit in enumerate(limits):
                    prices[limit.name] += forces[owners == index].sum()
                return x, x @ (self._hessian @ x / 2 + self._gradient) + self._constant, prices
        raise RuntimeError("The rows do not settle.")

    def _solved(self, lower, upper, rows, room):
        unit = np.sqrt(self._constant / np.diag(self._hessian) / len(lower))
        lengths = np.linalg.norm(rows * unit, axis=1)
        solver = piqp.DenseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-9
        solver.settings.max_iter = 400
        hessian = np.asfortranarray(self._hessian * unit * unit[:, None] / self._constant)
        G = np.asfortranarray(rows * unit / lengths[:, None])
        sides = {"G": G, "h_u": room / lengths} if len(rows) else {}
        gradient = self._gradient * unit / self._constant
        solver.setup(hessian, gradient, x_l=lower / unit, x_u=upper / unit, **sides)
        if (status := solver.solve()) != piqp.PIQP_SOLVED:
            raise RuntimeError(f"PIQP ended with {status}.")
        return solver.result.x * unit, solver.result.z_u / lengths * self._constant
