# The Stage-IV mock, with SSC as 25 sampled background densities.
likelihood:
  cobaya_ssc.SSC3x2pt:
    survey: stage4
    ssc: nuisance

theory: !defaults common/emulator
params: !defaults [common/w0wa, common/densities]
sampler: !defaults common/mcmc
output: chains/nuisance
