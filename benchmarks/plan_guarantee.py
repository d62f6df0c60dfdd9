"""Hold `plan` against an exact simulation and an independent programme, on random specifications.

    python benchmarks/plan_guarantee.py [first_seed last_seed] [--estimate] [--saved]

Exits with 1 if a true response violates a limit, a margin or a cost is wrong, a table with room to
spare is better, `cost_gap` is too small, or there is no plan. With --estimate it plans with
prove=False, and with --saved it plans again from the saved model.
"""

import argparse
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

TESTS = Path(__file__).resolve().parents[1] / "tests"
sys.path[:0] = [str(TESTS / "makers"), str(TESTS / "references")]
from specifications import Case  # noqa: E402

import dolfinx_podsnap as ps  # noqa: E402


def run(seed: int, options: argparse.Namespace) -> tuple[bool, float]:
    """Whether the plan has a fault, and its processor time."""
    case = Case(seed)
    started = time.process_time()
    try:
        plan = ps.plan(case.problem, **case.arguments, prove=not options.estimate)
        if options.saved:
            with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
                plan.model.save(Path(folder, "model.npz"))
                plan = ps.load_model(Path(folder, "model.npz")).plan(prove=not options.estimate)
    except (RuntimeError, ValueError) as error:
        print(f"{seed:4d} {case.kind:6s} FAULT: {error!r}", flush=True)
        return True, time.process_time() - started
    seconds, faults = time.process_time() - started, case.faults(plan)
    size = abs(plan.cost) or 1.0
    gaps = f"{(plan.cost_gap or 0) / size:.1e} for {getattr(case, 'true_gap', np.nan) / size:8.1e}"
    print(
        f"{seed:4d} {case.kind:6s} {case.bounds_kind:8s} {seconds:4.1f} s, "
        f"{plan.model.size:3d} modes, {plan.counts['iterations']:4d} iterations, gap {gaps}",
        *(f"FAULT: {fault}" for fault in faults),
        flush=True,
    )
    return bool(faults), seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seeds", nargs="*", type=int, default=[0, 199])
    parser.add_argument("--estimate", action="store_true")
    parser.add_argument("--saved", action="store_true")
    options = parser.parse_args()
    with threadpool_limits(1):
        seeds = range(options.seeds[0], options.seeds[-1] + 1)
        failed, seconds = np.transpose([run(seed, options) for seed in seeds])
    print(
        f"{failed.sum():.0f} of {len(seeds)} have a fault. The processor time is "
        f"{np.median(seconds):.2f} s in the median, and {seconds.max():.1f} s at most."
    )
    sys.exit(int(failed.any()))
