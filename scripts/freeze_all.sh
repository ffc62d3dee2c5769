#!/usr/bin/env bash
# Renew the frozen runs that ship with the package. Finished fits are reused.
# With the argument "defaults", renew the runs named *-default instead. Only old projects use those,
# so that is needed only if the results of TClust or TMixture have changed.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
freeze() { rmbc run freeze --cores "${CORES:-all}" "$@"; }

if [ "${1:-}" != defaults ]; then
  methods=$(python -c 'import yaml; print(*yaml.safe_load(open("config/config.yaml"))["methods"], sep=",")')
  freeze --config only_methods="$methods"
  freeze --config only_methods="$methods" seed=2021 outdir=results/run-2021
  exit
fi

# Methods as `rmbc init` of earlier versions configured them. Settings merge, so clear them first.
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
cat > "$scratch/tmixture.yaml" <<'YAML'
methods:
  TMixture:
    class: competitors.TMixture
    params: {n_components: $K, random_state: $seed}
    own: [density, outliers]
YAML
earlier() { freeze --configfile "$scratch/$1.yaml" --config study="$scratch/clear.yaml" "${@:2}"; }
earlier tclust seed=2021 outdir=results/run-2021 reference=results/reference-2021/tclust-default
earlier tmixture seed=2021 outdir=results/run-2021 reference=results/reference-2021/tmixture-default
earlier tmixture reference=results/reference/tmixture-default
