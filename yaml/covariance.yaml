# The Stage-IV mock, with SSC as a low-rank update of the covariance.
likelihood:
  cobaya_ssc.SSC3x2pt:
    survey: stage4
    ssc: covariance

theory: !defaults common/emulator
params: !defaults [common/w0wa, common/densities]
sampler: !defaults common/mcmc
output: chains/covariance
