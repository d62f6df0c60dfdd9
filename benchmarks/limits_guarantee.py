"""Test the limits on seeded random problems, against a quadratic programme that shares no code.

    python benchmarks/limits_guarantee.py [first_seed last_seed]

Exits with 1 if a true response passes a limit by more than its δ, a δ is above what `limit_tol`
allows, the costs disagree, or a problem is not solved. Each seed takes a few seconds.
"""

import sys
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

TESTS = Path(__file__).resolve().parents[1] / "tests"
sys.path[:0] = [str(TESTS / "makers"), str(TESTS / "references")]
from limited_problems import LimitedCase  # noqa: E402

import dolfinx_podsnap as ps  # noqa: E402


def run(seed: int) -> tuple[list[str], bool, float, float]:
    """The faults, whether a limit binds, the greatest excess over δ, and the cost's error."""
    case, started = LimitedCase(seed), time.process_time()
    try:
        solution, faults = case.solve(), []
    except (ps.ToleranceError, ps.InfeasibleError) as error:
        solution, faults = error.solution, [str(error)]
    seconds, verdict = time.process_time() - started, case.judge(solution)
    faults += verdict.faults(solution, case.tol)
    deltas = solution.limit_error_bound
    used = max((verdict.excess[name] / delta for name, delta in deltas.items() if delta), default=0)
    off = solution.cost / verdict.cost - 1
    print(
        f"{seed:4d} tol {case.tol:.0e} excess/δ {used:5.2f} cost {off:+.0e} "
        f"{len(solution.grid):5d} points {solution.counts['iterations']:4d} steps {seconds:5.1f} s",
        *([f"\n     {case}", *faults] if faults else []),
        flush=True,
    )
    return faults, verdict.binds, used, abs(off)


if __name__ == "__main__":
    first, last = map(int, sys.argv[1:] or (0, 199))
    with threadpool_limits(1):
        results = {seed: run(seed) for seed in range(first, last + 1)}
    _, binds, used, off = zip(*results.values())
    faulty = [seed for seed, result in results.items() if result[0]]
    print(f"\n{len(results)} problems, {sum(binds)} with a limit that binds. Faults: {faulty}.")
    print(f"The true excess is at most {max(used):.3f} of δ.")
    print(f"The costs differ by {np.median(off):.1e} in the median, and {max(off):.1e} at most.")
    sys.exit(bool(faulty))
