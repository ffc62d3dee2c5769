# The six scenarios of the paper's section 6, as the authors' programs drew them.
# docs/configuration.md explains every key.
scenarios:
  SunSpot5:
    n: 1000
    weights: [0.15, 0.30, 0.10, 0.15, 0.30]
    means: [[0, 3], [7, 1], [5, 9], [-13, 5], [-9, 5]]
    covariances:
      - [[1, 0.5], [0.5, 1]]
      - [[2, -1.5], [-1.5, 2]]
      - [[2, 1.3], [1.3, 2]]
      - 0.5
      - 2.5
    contamination: 0.005
    outliers: {box: [[30, 40], [30, 40]]}

  # The paper says that these outliers are redrawn when inside a cluster. They were not.
  SideNoise2: &SideNoise2
    n: 1000
    weights: [0.75, 0.25]
    means: [[-10, 5], [3, 13]]
    covariances:
      - 0.4
      - [[1.5, -1.1], [-1.1, 1.5]]
    contamination: 0.10
    outliers: {box: [[-50, 5], [-50, 5]]}

  SideNoise2H:
    <<: *SideNoise2
    n: 2000
    noise_features: 18

  SideNoise3:
    n: 1000
    weights: [0.28, 0.33, 0.39]
    means: [[-2, -2], [7, 1], [15, 19]]
    covariances:
      - [[1, 0.5], [0.5, 1]]
      - [[2, -1.5], [-1.5, 2]]
      - [[2, 1.3], [1.3, 2]]
    contamination: 0.10
    outliers: {box: [[-20, 15], [-50, 5]], redraw: true}

  RandomScatter: &RandomScatter
    n: 1200
    weights: [1/11, 2/11, 2/11, 2/11, 2/11, 2/11]
    means: [[-6, -6], [-3, -3], [0, 0], [3, 3], [6, 6], [9, 9]]
    covariances: random
    contamination: 0.05
    outliers: {box: doubled, count: fixed, redraw: true}

  RandomScatterH:
    <<: *RandomScatter
    means:
      - [-6, -6, -6, -6, -6, -6, -6, -6, -6, -6]
      - [-3, -3, -3, -3, -3, -3, -3, -3, -3, -3]
      - [0, 0, 0, 0, 0, 0, 0, 0, 0, 0]
      - [3, 3, 3, 3, 3, 3, 3, 3, 3, 3]
      - [6, 6, 6, 6, 6, 6, 6, 6, 6, 6]
      - [9, 9, 9, 9, 9, 9, 9, 9, 9, 9]
