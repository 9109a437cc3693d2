# The Stage-IV mock without SSC.
likelihood:
  cobaya_ssc.SSC3x2pt:
    survey: stage4
    ssc: none

theory: !defaults common/emulator
params: !defaults [common/w0wa, common/densities]
sampler: !defaults common/mcmc
output: chains/no_ssc
