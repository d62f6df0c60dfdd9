"""The random problems with sensors and walls, under limits that can be kept and mostly bind."""

from dataclasses import dataclass, replace

import numpy as np
from reference_limits import Limit, Programme, graded_grid, true_response
from walls_and_sensors import Case

import dolfinx_podsnap as ps

STEPS = 20  # of the reference, which are halved to see its own error
MOST_BORROWED = 120  # of the solution's times: the programme is dense


@dataclass
class Verdict:
    """The true response's excess and range, by limit; and the reference's view of the cost."""

    excess: dict
    sweep: dict
    cost: float
    slack: float
    binds: bool

    def faults(self, solution, tol):
        found = []
        for name, delta in solution.limit_error_bound.items():
            noise = 1e-8 * self.sweep[name] + 1e-10  # of the reference
            if not self.excess[name] <= delta + noise:
                found.append(f"{name} is passed by {self.excess[name]:.3e}, and δ is {delta:.3e}.")
            if delta > 1.01 * tol * self.sweep[name] + 1e-7:
                found.append(f"{name} has δ = {delta:.3e}, for a range of {self.sweep[name]:.3e}.")
        if abs(solution.cost - self.cost) > self.slack:
            found.append(f"The cost is {solution.cost}, not {self.cost} ± {self.slack:.1e}.")
        return found


class LimitedCase:
    """Each limit lies between the optimum without limits and a control nearer to its mean."""

    def __init__(self, seed, **options):
        self.case = case = Case(seed, **options)
        rng, self.whole = np.random.default_rng([15, seed]), case.whole()
        self.tol, self.features = 10 ** rng.uniform(-4.5, -2), []
        programme = self._coarse = Programme(self.whole, graded_grid(self.whole.system, STEPS))
        wild = programme.solve()[0].reshape(-1, len(self.whole.scales))
        mean = np.average(wild, axis=0, weights=np.repeat(np.diff(programme.grid), 2))
        self._responses = [programme.response(x.ravel()) for x in (wild, 0.8 * mean + 0.2 * wild)]
        self._rng, self.limits = rng, []

        dofs = self._responses[0][0].shape[1]
        sensors, sides, budget = list(case.arguments["sensors"]), [None, None], None
        while not self.limits:
            for side, sign in enumerate((-1, 1)):
                if rng.random() < 0.45:
                    sides[side] = self._draw("state_bounds", sign, np.eye(dofs), 0.0)
                for number, row in enumerate(self.whole.rows):
                    if rng.random() < 0.35:
                        level = self._draw(f"sensor_{number + 1}", sign, row[None], 0.0)
                        sensors[number] = replace(
                            sensors[number], **{("lower", "upper")[side]: level}
                        )
            if rng.random() < 0.4:
                budget = self._draw("budget", 1, np.zeros((1, dofs)), 1.0)
        case.arguments |= {"sensors": sensors, "state_bounds": sides, "budget": budget}

    def __repr__(self):
        return f"{self.case!r}; tol {self.tol:.1e}, {', '.join(self.features)}"

    def _draw(self, name, sign, rows, direct):
        """Add a limit for the reference, and return it as the library takes it."""
        rng, T, times = self._rng, self.whole.system.T, self._coarse.times
        limit = Limit(name, sign, rows, np.full((len(rows), len(self.whole.scales)), direct), None)
        wild, tame = (limit.quantity(*response) for response in self._responses)
        kind = str(rng.choice(["constant", "wave", "jump"], p=[0.5, 0.25, 0.25]))
        size, at = 0.2 * np.ptp(wild) * rng.uniform(-1, 1), self._coarse.grid[len(times) // 12]

        def profile(t):
            shapes = {"constant": 0 * t, "wave": np.sin(5 * t / T), "jump": 1.0 * (t >= at)}
            return size * shapes[kind]

        high, safe = (np.max(sign * (x - profile(times)[:, None])) for x in (wild, tame))
        level = sign * (safe + 0.02 * np.ptp(wild) + rng.uniform(0.1, 0.8) * max(high - safe, 0))
        limit.level = lambda t: (level + profile(t))[:, None]
        self.limits.append(limit)
        self.features.append(f"{kind} {name} {'upper' if sign > 0 else 'lower'}")
        return float(level) if kind == "constant" else lambda t: level + profile(t)

    def solve(self):
        return ps.solve(self.case.problem(), tol=self.tol)

    def _programme(self, grid, further):
        apart = np.abs(further[:, None] - grid).min(axis=1) > 1e-9 * grid[-1]
        return Programme(self.whole, np.union1d(grid, further[apart]))

    def judge(self, solution):
        breaks = np.append(solution.control.breaks, self._coarse.grid)
        times, *response = true_response(self.whole, solution.control, breaks)
        excess, sweep = {}, {}
        for limit in self.limits:
            most = limit.excess(times, *response).max()
            excess[limit.name] = max(most, excess.get(limit.name, -np.inf))
            sweep[limit.name] = np.ptp(limit.quantity(*response))
        # The solution's times only tell the reference where its own steps must be short.
        grid = self._coarse.grid
        halved = np.union1d(grid, (grid[1:] + grid[:-1]) / 2)
        borrowed = solution.grid[:: 1 + len(solution.grid) // MOST_BORROWED]
        rough = self._programme(grid, borrowed[::2]).solve(self.limits)[1]
        _, cost, prices = self._programme(halved, borrowed).solve(self.limits)
        moved = sum(prices[name] * delta for name, delta in solution.limit_error_bound.items())
        slack = 1.5 * moved + 2 * abs(cost - rough) + self.tol * cost
        return Verdict(excess, sweep, cost, slack, moved > 0)
