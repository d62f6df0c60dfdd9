"""What a solve prints and logs."""

import logging
import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rod

import dolfinx_podsnap as ps

# The clock is made to run fast, so that the second solve counts as a long one.
SHORT_THEN_LONG = """
import itertools, sys, time
from mpi4py import MPI
import dolfinx_podsnap as ps

model = ps.load_model(sys.argv[1])
time.perf_counter = lambda: 0.0
model.solve()
time.perf_counter = itertools.count().__next__
model.solve(progress=False)
model.solve(tol=0.5)
"""


def report_rows(solution):
    return dict(re.split(r"\s{2,}", line.strip()) for line in str(solution).splitlines())


def test_the_report_tells_what_the_reference_finds():
    solution, exact = rod.solved(), rod.optimum()
    rows = report_rows(solution)
    assert float(rows["cost"].split()[0]) == pytest.approx(exact.cost, rel=1e-6)
    shares = [float(part.split()[1]) for part in rows["by cause"].split(", ")]
    assert sum(shares) == pytest.approx(float(rows["error bound"].split()[0]), rel=0.06)
    assert rows["points"].startswith(f"{len(solution.grid)} ")
    assert rows["modes"] == str(len(solution.basis))
    assert all(stage in rows["time"] for stage in ("snapshots", "pod", "optimise", "bound"))
    t = np.linspace(0, 1, 5001)
    active = [np.mean(exact.control(t) == side) for side in (0, rod.upper(t)[:, None])]
    printed = [int(percent) / 100 for percent in re.findall(r"(\d+)%", rows["active bounds"])]
    assert min(active) > 0.02
    assert printed == pytest.approx(active, abs=0.006)


def test_the_report_of_a_full_solve_claims_no_bound():
    rows = report_rows(ps.solve_full(rod.problem(rod.space()), grid=[0, 0.5, 1]))
    assert rows["modes"] == "no reduction"
    assert "error bound" not in rows


@pytest.mark.parallel
def test_only_the_first_rank_shows_and_logs_progress(comm, capsys, caplog):
    model = rod.solved(comm.size).model
    with caplog.at_level(logging.INFO, logger="dolfinx_podsnap"):
        rounds = model.solve(alpha=1e-4, tol=1e-3, progress=True).rounds
    printed = capsys.readouterr()
    assert printed.out == ""
    assert len(caplog.messages) == (len(rounds) if comm.rank == 0 else 0)
    assert [line.split("] ")[1] for line in printed.err.splitlines()] == caplog.messages


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(("connect", "lines"), [(pty.openpty, 1), (os.pipe, 0)])
def test_a_long_solve_shows_progress_in_a_terminal_but_not_in_a_pipe(connect, lines, ranks):
    launcher = [Path(sys.executable).with_name("mpirun"), "-n", "2"] if ranks > 1 else []
    model = Path(__file__).parents[1] / "data" / "model_format_1.npz"
    command = [*launcher, sys.executable, "-c", SHORT_THEN_LONG, model]
    reader, writer = connect()
    with open(reader, "rb", 0) as screen, open(writer, "wb", 0) as stream:
        subprocess.run(command, stdin=subprocess.DEVNULL, stderr=stream, check=True, timeout=100)
        stream.write(b"end\n")
        shown = b""
        while b"end" not in shown:
            shown += screen.read(4096)
    assert shown.count(b"modes: bound") == lines
