# The Stage-IV mock with CAMB itself. Steps in sigma8 and ns need no new transfer functions.
likelihood:
  cobaya_ssc.SSC3x2pt:
    survey: stage4
    ssc: covariance

theory: !defaults common/camb
params:
  sigma8: {prior: [0.6, 1.0], ref: [0.815583, 2.0e-4], latex: '\sigma_8'}
  ns: {prior: [0.85, 1.07], ref: [0.96, 3.0e-4], latex: 'n_\mathrm{s}'}
  H0: 67
  ombh2: 0.022445
  omch2: 0.1205581
  mnu: 0.06
sampler: !defaults common/mcmc
output: chains/camb
