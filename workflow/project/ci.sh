#!/usr/bin/env bash
# Refit the first replications, and fail if they have moved from the frozen run.
set -euo pipefail
cd "$(dirname "$0")/.."
if [ -f results/reference/check.sh ]; then
  # Written by the freeze, with the arguments that select your study.
  bash results/reference/check.sh
elif [ -d results/reference ]; then
  rmbc run regression
else
  echo "Nothing is frozen. Run 'rmbc run freeze' with your usual arguments, and commit results/reference." >&2
  exit 1
fi
