#!/usr/bin/env bash
# Run a short study, every method included, on the lowest versions that pyproject.toml declares.
# Those have wheels for the oldest Python supported, so build .venv with that.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
unset PYTHONPATH

python - "$checkout/pyproject.toml" > "$scratch/lowest.txt" <<'PYTHON'
import pathlib, re, sys, tomllib
for line in tomllib.loads(pathlib.Path(sys.argv[1]).read_text())["project"]["dependencies"]:
    print(re.sub(r"\[.*\]", "", line).replace(">=", "=="))  # a constraint has no extras
PYTHON
python -m venv "$scratch/environment"
export PATH="$scratch/environment/bin:$PATH" RMBC_CACHE_DIR="$scratch/cache"
python -m pip install --quiet --no-compile --constraint "$scratch/lowest.txt" "$checkout"
"$checkout/scripts/byte_compile.sh" "$scratch/environment"

mkdir "$scratch/study"
cd "$scratch/study"
rmbc init
snakemake --cores 2 --quiet all --config replications=2 | tee log
grep -Eq '([0-9]+) of the \1 fits that it shares with the frozen run' log
python -c 'import numpy; numpy.savetxt("t.csv", numpy.random.default_rng(0).normal(size=(99, 2)))'
rmbc fit t.csv -k 1
echo "The study runs on $(xargs < "$scratch/lowest.txt")."
