#!/usr/bin/env bash
# Install the wheel (or the requirement given, such as git+file://...) into a new environment,
# and run the study from an empty folder whose path has a space.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'chmod -R u+w "$scratch"; rm -rf "$scratch"' EXIT
environment="$scratch/an environment"
unset PYTHONPATH
export RMBC_CACHE_DIR="$scratch/cache"

python -m venv "$environment"
if [ $# -eq 0 ]; then
  python -m pip wheel --quiet --no-deps --wheel-dir "$scratch" "$checkout"
  tops=$(python -m zipfile -l "$scratch"/rmbc-*.whl | awk 'NR > 1 {sub("[/-].*", "", $1); print $1}' | sort -u | xargs)
  [ "$tops" = "competitors rmbc" ] || { echo "The wheel's top level holds: $tops" >&2; exit 1; }
  python -m zipfile -l "$scratch"/rmbc-*.whl | grep -c 'py\.typed' | grep -qx 2
  set -- "$scratch"/rmbc-*.whl
fi
"$environment/bin/python" -m pip install --quiet --no-compile --constraint "$checkout/requirements.lock" "$1"
"$checkout/scripts/byte_compile.sh" "$environment"

# root may write anyway, so also check that nothing was written.
chmod -R a-w "$environment"
touch "$scratch/installed"
mkdir "$scratch/my study"
cd "$scratch/my study"
export PATH="$environment/bin:$PATH"
rmbc init
rmbc run --cores 2 --config replications=2 ${ONLY_METHODS-only_methods=RMBC} 2>&1 | tee log
[ "$(wc -l < log)" -le 40 ]
grep -Eq '([0-9]+) of the \1 fits that it shares with the frozen run' log
grep -q "of 150 cells .*the paper" log
rmbc run --cores 2 --configfile examples/paper/paper.yaml --config replications=2 only_methods=fenced,RMBC
grep -q 'False alarms' results/paper/tables/table3.tex
test -s results/paper/figures/curves.pdf
python -c 'import numpy; numpy.savetxt("t.csv", numpy.random.default_rng(0).normal(size=(99, 2)))'
rmbc fit t.csv -k 1
written=$(find "$environment" -type f -newer "$scratch/installed" ! -name '*.pyc')
[ -z "$written" ] || { echo "Written into the installation: $written" >&2; exit 1; }
echo "The installed package works."
