#!/usr/bin/env bash
# On each Python, clone the last commit, and run a short study and the regression check.
#
#   scripts/pythons_check.sh [PYTHON ...]
#
# Without arguments it takes three from conda-forge: the oldest that rmbc supports, the newest for
# which the pinned packages have wheels, and the newest of all.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
# Compiled code is cached by its source's path, so a cache that is kept needs the same clone again.
clone=${RMBC_CACHE_DIR:-$scratch}/pythons-check-clone
trap 'rm -rf "$scratch" "$clone"' EXIT
unset PYTHONPATH MAKEFLAGS ARGS
export RMBC_CACHE_DIR="${RMBC_CACHE_DIR:-$scratch/cache}"
newest_pinned=$(sed -n 's/^OLDEST_PYTHON, NEWEST_PYTHON = .*(3, \([0-9]*\))$/3.\1/p' "$checkout/scripts/platform_check.py")

if [ $# -eq 0 ]; then
  conda=$(command -v micromamba || command -v mamba || command -v conda) || {
    echo 'Install micromamba or conda, or name the Pythons: make pythons-check ARGS="python3.11 python3.14"' >&2
    exit 1
  }
  for wanted in "python=3.11.0" "python=$newest_pinned" "python>=$newest_pinned"; do
    prefix="$scratch/python-$#"
    "$conda" create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge "$wanted" pip
    set -- "$@" "$prefix/bin/python"
  done
fi

check() {
  local python=$1 short=(--config replications=2) checked=()
  if "$python" scripts/platform_check.py 2>/dev/null; then
    make study PYTHON="$python" ARGS="${short[*]}" | tee log
  else
    echo "The pinned versions do not fit, so pip chooses."
    "$python" -m venv .venv
    .venv/bin/python -m pip install --quiet .
    .venv/bin/rmbc run "${short[@]}" | tee log
    # Only these take no random numbers from NumPy, whose streams change between versions.
    checked=(--config only_methods=RMBC,otrimle,tclust,tclustoracle,mclust)
  fi
  grep -Eq '([0-9]+) of the \1 fits that it shares with the frozen run' log
  test -s results/run/report.html
  test -s results/run/figures/overview.pdf
  .venv/bin/rmbc run regression ${checked[@]+"${checked[@]}"}
}

passed=""
for python in "$@"; do
  python=$("$python" -c 'import sys; print(sys.executable)')
  version=$("$python" --version)
  echo "== $version"
  rm -rf "$clone"
  git clone --quiet "$checkout" "$clone"
  cd "$clone"
  check "$python"
  cd "$checkout"
  passed="$passed${passed:+, }$version"
done
echo "The study and the regression check pass on $passed."
