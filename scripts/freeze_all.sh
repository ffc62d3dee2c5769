#!/usr/bin/env bash
# Renew the frozen runs that ship with the package. Finished fits are reused.
set -euo pipefail
cd "$(dirname "$0")/.."
freeze() { rmbc run freeze --cores "${CORES:-all}" "$@"; }

methods=$(python -c 'import yaml; print(*yaml.safe_load(open("config/config.yaml"))["methods"], sep=",")')
freeze --config only_methods="$methods"
freeze --config only_methods="$methods" seed=2021 outdir=results/run-2021
