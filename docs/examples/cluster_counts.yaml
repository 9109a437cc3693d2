# Cluster counts beside the Stage-IV 3x2pt mock, on the same sky and with the same delta_b.
likelihood:
  cobaya_ssc.SSC3x2pt:
    survey: stage4
    ssc: shared
    ssc_basis: exact
    response: halo_model
  cluster_counts.SharedClusterCounts:
    python_path: docs/examples
    area_deg2: 15000
    counts:  # a mock: those of the fiducial model
      - [9893.8, 3107.4, 827.8]
      - [14582.9, 4248.6, 996.2]
      - [17767.5, 4769.7, 977.6]
      - [19168.0, 4711.7, 838.8]
      - [18956.0, 4241.0, 651.9]
      - [17532.9, 3549.7, 468.6]
      - [15362.0, 2798.9, 315.6]
      - [12861.7, 2097.7, 201.1]
      - [10354.0, 1504.1, 122.0]
      - [8051.5, 1036.7, 70.8]
  cobaya_ssc.SharedSSC:
    ssc: covariance
    ssc_modes: 40
    same_sky: true

theory: !defaults ../../yaml/common/emulator
params: !defaults [../../yaml/common/w0wa, ../../yaml/common/densities]
sampler: !defaults ../../yaml/common/mcmc
output: chains/cluster_counts
