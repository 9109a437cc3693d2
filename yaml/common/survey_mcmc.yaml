# For wide priors, where the posterior is curved and far from a Gaussian.
cobaya_ssc.FisherMCMC:
  Rminus1_stop: 0.03
  min_effective_samples: 700
  learn_every: 20d
  output_every: 20s
