"""Plan seeded everyday heating jobs, each with its α and with none.

    python benchmarks/plan_everyday.py [first_seed last_seed]

Exits with 1 if a job gets no plan, or one that does not prove its limits.
"""

import sys
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests/makers"))
from everyday_parts import everyday_problem

import dolfinx_podsnap as ps


def run(seed: int, with_alpha: bool) -> tuple[bool, float]:
    """Whether it failed, and its processor time."""
    problem, words = everyday_problem(seed, with_alpha)
    started = time.process_time()
    try:
        plan = ps.plan(problem)
        failed = any(limit.margin < 0 for limit in plan.limits)
        outcome = f"{plan.model.size:3d} modes, {plan.counts['iterations']:4d} iterations"
    except (RuntimeError, ValueError) as error:
        failed, outcome = True, repr(error)
    seconds = time.process_time() - started
    label = f"{seed:4d} {'with' if with_alpha else 'no':4s} α"
    print(f"{label} {seconds:4.1f} s, {outcome}; {words}{' FAULT' * failed}", flush=True)
    return failed, seconds


if __name__ == "__main__":
    first, last = map(int, sys.argv[1:] or (0, 299))
    with threadpool_limits(1):
        runs = [run(seed, has) for seed in range(first, last + 1) for has in (True, False)]
    failed, seconds = np.transpose(runs)
    print(
        f"{failed.sum():.0f} of {len(runs)} have a fault. The processor time is "
        f"{np.median(seconds):.2f} s in the median, and {seconds.max():.1f} s at most."
    )
    sys.exit(int(failed.any()))
