#!/usr/bin/env bash
# Builds .venv-casadi, in which casadi_baseline.py runs.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)

"$root/run" exec python -m venv "$root/.venv-casadi"
"$root/.venv-casadi/bin/python" -m pip install --quiet "casadi>=3.6" numpy
