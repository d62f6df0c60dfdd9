"""Test the error bound on seeded random problems, against a reference that shares no code.

    python benchmarks/guarantee.py [--walls] [first_seed last_seed]

With --walls the problems have sensors, walls that move, and walls as controls.
Exits with 1 if a true error exceeds its bound, or a tolerance is missed that round-off allows.
"""

import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

TESTS = Path(__file__).resolve().parents[1] / "tests"
sys.path[:0] = [str(TESTS / "makers"), str(TESTS / "references")]
import random_problems  # noqa: E402
import walls_and_sensors  # noqa: E402

import dolfinx_podsnap as ps  # noqa: E402


@dataclass
class Result:
    seed: int
    alpha: float
    tol: float
    reached: bool
    bound: float
    error: float
    uncertainty: float
    round_off: float  # the bound's own share for it

    @property
    def is_violation(self) -> bool:
        return self.error > self.bound + self.uncertainty

    @property
    def is_unexcused_miss(self) -> bool:
        return not self.reached and self.round_off < 0.01 * self.bound


def run(seed: int, walls: bool) -> Result:
    case = walls_and_sensors.Case(seed) if walls else random_problems.draw(seed)
    problem = case.problem() if walls else ps.ControlProblem(case.V, **case.arguments)
    started, reached = time.perf_counter(), True
    try:
        solution = ps.solve(problem, tol=case.tol)
    except ps.ToleranceError as miss:
        solution, reached = miss.solution, False
    seconds, reference = time.perf_counter() - started, case.reference()
    error = reference.distance(solution.control, solution.control.breaks)
    causes = solution.error_by_cause
    scale = reference.norm or 1.0
    print(
        f"{seed:4d} α {case.alpha:.0e} tol {case.tol:.0e} bound {solution.error_bound / scale:.1e} "
        f"error {error / scale:.1e} {len(solution.grid):5d} points {solution.model.size:3d} modes "
        f"{solution.counts['iterations']:4d} steps {seconds:5.1f} s "
        f"{'' if reached else 'ToleranceError: ' + max(causes, key=causes.get)}",
        flush=True,
    )
    parts = solution.error_bound, error, reference.uncertainty, causes["rounding"]
    return Result(seed, case.alpha, case.tol, reached, *parts)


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


if __name__ == "__main__":
    first, last = map(int, [word for word in sys.argv[1:] if word != "--walls"] or (0, 199))
    results = [run(seed, "--walls" in sys.argv) for seed in range(first, last + 1)]
    summarise(results)
    violations = [result.seed for result in results if result.is_violation]
    misses = [result.seed for result in results if result.is_unexcused_miss]
    print(f"\nError above the bound: {violations}. Missed without round-off: {misses}.")
    sys.exit(bool(violations or misses))
