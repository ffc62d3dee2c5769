replications: 3
only_scenarios: SideNoise2
methods:
  mine:
    class: examples/trimmed_kmeans.py:TrimmedKMeans
    params: {n_clusters: $K, seed: $seed}
