"""Hold the matrices and loads of seeded random spellings against plain DOLFINx assembly.

    python benchmarks/spellings.py [first_seed last_seed]

Exits with 1 if any differs, or if a split datum fails the check that `solve` makes of it.
"""

import sys
from pathlib import Path
from unittest import mock

from mpi4py import MPI  # noqa: F401

from dolfinx import jit

TESTS = Path(__file__).resolve().parents[1] / "tests"
sys.path[:0] = [str(TESTS / "makers"), str(TESTS / "references")]
import respelling  # noqa: E402

from dolfinx_podsnap._mesh.loads import terms  # noqa: E402


def main(first: int = 0, last: int = 19) -> int:
    jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (["-O0", "-g0", "-pipe"], "")
    check, verdicts, failures = terms.adds_up, [], 0

    def recorded(*arguments: object) -> bool:
        verdicts.append(check(*arguments))
        return verdicts[-1]

    for seed in range(first, last + 1):
        verdicts.clear()
        with mock.patch.object(terms, "adds_up", recorded):
            found = respelling.mismatches(seed)
        wrong = [name for name, size in found.items() if not size < respelling.ALLOWED[name]]
        wrong += [] if all(verdicts) else ["split"]
        failures += bool(wrong)
        sizes = ", ".join(f"{name} {size:.0e}" for name, size in found.items())
        print(f"seed {seed}: {sizes}", *(f"WRONG {name}" for name in wrong), flush=True)
    print(f"{failures} of {last + 1 - first} seeds failed")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
