# Cobaya's mcmc, with all its options, and with steps that move the whole point.
cobaya_ssc.FisherMCMC:
  Rminus1_stop: 0.03
  min_effective_samples: 1500
  learn_every: 10d
  output_every: 5s
