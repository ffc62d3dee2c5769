# rmbc run --configfile examples/methods.yaml --config only_methods=mine
outdir: results/examples
methods:
  mine:
    class: trimmed_kmeans.py:TrimmedKMeans
    params: {n_clusters: $K, seed: $seed}
  Bayesian:
    class: sklearn.mixture.BayesianGaussianMixture
    params: {n_components: $K, random_state: $seed}
  KMeans:
    class: sklearn.cluster.KMeans
    params: {n_clusters: $K, random_state: $seed}
  mclust_R:
    command: [Rscript, mclust.R, $data, $out, $K]
    version: [Rscript, -e, 'cat(R.version.string, "with mclust", format(packageVersion("mclust")))']
