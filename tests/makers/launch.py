"""Running Python on several ranks, under a time limit."""

import fcntl
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
# On small meshes a form takes longer to compile than to run. A process that needs the form that
# another is compiling waits for it.
JIT_OPTIONS = {"cffi_extra_compile_args": ["-O0", "-g0", "-w", "-pipe"], "timeout": 60}
# Demos and pages run on one rank, which is several times cheaper. Set this to 2 before a release.
EXAMPLE_RANKS = int(os.environ.get("PODSNAP_EXAMPLE_RANKS", "1"))


def mpirun(ranks, *arguments, cwd=ROOT, seconds=1400):
    """Run `python *arguments`, and return what it printed. A failure or a hang fails the test."""
    launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    if cwd != ROOT:
        Path(cwd, "dolfinx_jit_options.json").write_text(json.dumps(JIT_OPTIONS))
    environment = os.environ | {
        "MPIEXEC_TIMEOUT": str(seconds),
        "MPLBACKEND": "Agg",
        "PYTHONPATH": os.pathsep.join(map(str, [ROOT, ROOT / "tests/makers"])),
        "OMP_NUM_THREADS": "1",
        # With more ranks than cores, those that wait must sleep, and soon.
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": str(int(ranks > len(os.sched_getaffinity(0)))),
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "64",
    }
    command = [launcher, "-n", str(ranks), sys.executable, *map(str, arguments)]
    with open(__file__) as turn:
        # Ranks that share their cores spend most of their time waiting for each other.
        if ranks > 1:
            fcntl.flock(turn, fcntl.LOCK_EX)
        streams = {"text": True, "capture_output": True, "stdin": subprocess.DEVNULL}
        done = subprocess.run(command, cwd=cwd, env=environment, **streams)
    assert done.returncode == 0, f"{command} failed:\n{done.stdout[-6000:]}\n{done.stderr[-3000:]}"
    return done.stdout
