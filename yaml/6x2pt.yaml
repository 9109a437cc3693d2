# The Stage-IV mock with CMB lensing on the same sky. Try `cobaya-ssc forecast 6x2pt.yaml`.
likelihood:
  cobaya_ssc.SSC3x2pt:
    survey: stage4
    cmb_lensing: {noise: 5.0e-8}  # N_L of the convergence; or a file with columns L and N_L
    ssc: covariance

theory: !defaults common/emulator
params: !defaults [common/w0wa, common/densities]
sampler: !defaults common/mcmc
output: chains/6x2pt
