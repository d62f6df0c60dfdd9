#!/usr/bin/env bash
# Builds .venv-pymor, in which pymor_baseline.py runs.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)

"$root/run" exec python -m venv "$root/.venv-pymor"
"$root/.venv-pymor/bin/python" -m pip install --quiet --editable "$root[wheels]" "pymor>=2026.1"
