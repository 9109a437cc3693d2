# The Stage-IV mock with the model of Lacasa et al. 2023 (arXiv:2209.14421), which `cobaya-ssc paper` uses.
# It overestimates SSC up to three times. For the default model, see covariance.yaml.
likelihood:
  cobaya_ssc.SSC3x2pt:
    survey: stage4
    ssc: covariance
    ssc_basis: shells  # the paper's appendix C; its main text uses `pairs`
    response: 4
    sky: rescaled
    trispectrum: none
    non_limber: false
    rsd: false
    galaxy_density: total_matter
    lensing_potential: poisson

theory: !defaults common/emulator
params: !defaults [common/w0wa, common/densities]
sampler: !defaults common/mcmc
output: chains/paper_model
