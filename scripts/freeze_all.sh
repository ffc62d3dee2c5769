#!/usr/bin/env bash
# Renew the three frozen runs that ship with the package. Finished fits are reused.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
freeze() { snakemake freeze --cores "${CORES:-all}" --rerun-incomplete --nolock "$@"; }
methods=$(python -c 'import yaml; print(*yaml.safe_load(open("config/config.yaml"))["methods"], sep=",")')

freeze --config only_methods="$methods"
freeze --config only_methods="$methods" seed=2021 outdir=results/run-2021

# tclust as the projects of the first release configure it. Settings merge, so clear them first.
echo "methods: null" > "$scratch/clear.yaml"
cat > "$scratch/tclust.yaml" <<'YAML'
methods:
  tclust:
    class: competitors.TClust
    params: {n_components: $K, alpha: 0.05, random_state: $seed}
  tclustoracle:
    class: competitors.TClust
    params: {n_components: $K, alpha: $contamination, random_state: $seed}
YAML
freeze --configfile "$scratch/tclust.yaml" --config study="$scratch/clear.yaml" seed=2021 \
  outdir=results/run-2021 reference=results/reference-2021/tclust-default
