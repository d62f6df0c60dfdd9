#!/usr/bin/env bash
# Builds .venv-do-mpc, in which do_mpc_baseline.py runs.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)

"$root/run" exec python -m venv "$root/.venv-do-mpc"
"$root/.venv-do-mpc/bin/python" -m pip install --quiet "do-mpc>=5"
