"""Test the error bound on seeded random problems, against a reference that shares no code.

    python benchmarks/guarantee.py [--walls] [--estimate] [first_seed last_seed]

With --walls the problems have sensors, walls that move, and walls as controls.
With --estimate, the error estimate of prove=False is held against the true error instead.
Seeds 200 to 999 are of the kinds that need many modes.
Exits with 1 if a true error exceeds its bound, or a tolerance is missed that round-off allows.
"""

import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

TESTS = Path(__file__).resolve().parents[1] / "tests"
sys.path[:0] = [str(TESTS / "makers"), str(TESTS / "references")]
import random_problems  # noqa: E402
import walls_and_sensors  # noqa: E402

import dolfinx_podsnap as ps  # noqa: E402
from dolfinx_podsnap._api.objects.solution import run_of  # noqa: E402


@dataclass
class Result:
    """Of `solve`, or of `solve_once` with so few modes that the basis is most of the bound."""

    seed: int
    alpha: float
    reached: bool
    seconds: float
    bound: float
    error: float
    uncertainty: float
    causes: dict[str, float]
    routes: frozenset[str]

    @property
    def is_violation(self) -> bool:
        return self.error > self.bound + self.uncertainty

    @property
    def is_unexcused_miss(self) -> bool:
        return not self.reached and self.causes["rounding"] < 0.01 * self.bound

    @property
    def cause(self) -> str:
        return max(self.causes, key=self.causes.get)


def run(seed: int, walls: bool) -> tuple[Result, Result]:
    case = walls_and_sensors.Case(seed) if walls else random_problems.draw(seed)
    problem = case.problem() if walls else ps.ControlProblem(case.V, **case.arguments)
    started, reached = time.process_time(), True
    try:
        solution = ps.solve(problem, tol=case.tol)
    except ps.ToleranceError as miss:
        solution, reached = miss.solution, False
    seconds, reference = time.process_time() - started, case.reference()
    modes = max(int(solution.model.size * np.random.default_rng(seed).uniform(0.1, 0.7)), 1)
    with warnings.catch_warnings(action="ignore"):  # the snapshots may hold fewer
        few = ps.solve_once(
            problem, grid=solution.grid, modes=modes, snapshot_control=solution.control
        )

    def judged(found: ps.Solution) -> Result:
        error = reference.distance(found.control, found.control.breaks)
        sizes = found.error_bound, error, reference.uncertainty
        routes = run_of(found).optimum.routes
        return Result(seed, case.alpha, reached, seconds, *sizes, found.error_by_cause, routes)

    results, scale = (judged(solution), judged(few)), reference.norm or 1.0
    both = (f"bound {r.bound / scale:.1e} error {r.error / scale:.1e}" for r in results)
    print(
        f"{seed:4d} α {case.alpha:.0e} tol {case.tol:.0e} {'; few modes: '.join(both)}; "
        f"{len(solution.grid):5d} points {solution.model.size:3d} modes "
        f"{solution.counts['iterations']:4d} steps {seconds:5.1f} s "
        f"{'' if reached else 'ToleranceError: ' + results[0].cause}",
        flush=True,
    )
    return results


def estimate_over_error(seed: int, walls: bool) -> float:
    """For `solve(prove=False)`. The error is taken less what the reference cannot resolve."""
    case = walls_and_sensors.Case(seed) if walls else random_problems.draw(seed)
    problem = case.problem() if walls else ps.ControlProblem(case.V, **case.arguments)
    try:
        found, miss = ps.solve(problem, tol=case.tol, prove=False), ""
    except ps.ToleranceError as error:
        found, miss = error.solution, "ToleranceError"
    reference = case.reference()
    error = reference.distance(found.control, found.control.breaks) - reference.uncertainty
    ratio = found.error_estimate / error if error > 0 else np.inf
    share = found.error_by_cause["basis"] / (found.error_estimate or 1.0)
    print(
        f"{seed:4d} α {case.alpha:.0e} tol {case.tol:.0e} estimate over error {ratio:6.2f}, "
        f"{share:4.0%} of it basis; {found.model.size:3d} modes {miss}",
        flush=True,
    )
    return ratio


def summarise(results: list[Result]) -> None:
    print("\n| α | problems | ToleranceError | ratios | least | median | 90 % | most |")
    print("|---" * 8 + "|")
    bands = [(10.0**-k, 10.0 ** (2 - k)) for k in (2, 4, 6, 8)] + [(1e-4, 1.0)]
    for low, high in bands:
        band = [result for result in results if low <= result.alpha <= high]
        # An error that the reference cannot resolve gives no ratio.
        ratios = [r.bound / r.error for r in band if r.error > 5 * r.uncertainty and r.error > 0]
        spread = np.percentile(ratios or [np.nan], [0, 50, 90, 100])
        counts = len(band), sum(not result.reached for result in band), len(ratios)
        cells = [f"{low:.0e} to {high:.0e}", *map(str, counts), *(f"{x:.4g}" for x in spread)]
        print("| " + " | ".join(cells) + " |")


def count_routes(name: str, results: list[Result]) -> None:
    counts = Counter(route for result in results for route in result.routes)
    basis = [result for result in results if result.cause == "basis"]
    product = sum("product" in result.routes for result in basis)
    print(
        f"{name}: {dict(counts)}; the basis leads in {len(basis)}, {product} of them by a product"
    )


if __name__ == "__main__":
    first, last = map(int, [word for word in sys.argv[1:] if word[0] != "-"] or (0, 399))
    if "--estimate" in sys.argv:
        seeds = range(first, last + 1)
        ratios = np.array([estimate_over_error(seed, "--walls" in sys.argv) for seed in seeds])
        least, median = np.percentile(ratios[np.isfinite(ratios)], [0, 50])
        print(f"Least {least:.2f}, median {median:.2f}; {np.sum(ratios < 0.5)} are below a half.")
        sys.exit(bool(np.mean(ratios < 0.5) > 0.01))
    pairs = [run(seed, "--walls" in sys.argv) for seed in range(first, last + 1)]
    results, few = map(list, zip(*pairs))
    for name, group in (("solve", results), ("few modes", few)):
        summarise(group)
        count_routes(name, group)
    slowest = max(results, key=lambda result: result.seconds)
    print(f"\nThe slowest is seed {slowest.seed}, with {slowest.seconds:.1f} s of processor time.")
    violations = [result.seed for result in results + few if result.is_violation]
    misses = [result.seed for result in results if result.is_unexcused_miss]
    print(f"Error above the bound: {violations}. Missed without round-off: {misses}.")
    sys.exit(bool(violations or misses))
