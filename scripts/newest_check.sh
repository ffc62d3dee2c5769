#!/usr/bin/env bash
# Run the tests on the newest version of every dependency, beyond the caps in pyproject.toml.
# When they pass, raise the caps and run `make lock`.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
unset PYTHONPATH

python - > "$scratch/uncapped.txt" <<'PYTHON'
import pathlib, tomllib
project = tomllib.loads(pathlib.Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for line in project["dependencies"] + extras["test"] + extras["parquet"]:
    if not line.startswith("rmbc["):  # pip would look for our own package in the index
        print(line.partition(",<")[0])
PYTHON
python -m venv "$scratch/environment"
export PATH="$scratch/environment/bin:$PATH" RMBC_CACHE_DIR="${RMBC_CACHE_DIR:-$scratch/cache}"
python -m pip install --quiet --no-compile --requirement "$scratch/uncapped.txt"
scripts/byte_compile.sh "$scratch/environment"
python -m pip install --quiet --no-deps --editable .
python -m pip list --format freeze | grep -iE '^(numba|llvmlite|numpy|pandas|scikit-learn|snakemake)=='
python -m pytest -n 2 --dist worksteal "$@"
