# DES Y1 3x2pt with the model and the wide priors of the CosmoMC chain `test_chains/DES` in the GitHub
# repository mraveri/tensiometer.
likelihood:
  cobaya_ssc.SSC3x2pt:
    data: public:des/des_y1_3x2pt_sacc_data.fits
    alignment_pivot: 0.62
    # Its spectra, where the defaults differ.
    non_limber: false
    rsd: false
    galaxy_density: total_matter
    lensing_potential: poisson
    baryons: none
    galaxy_bias: linear
    # With these two the likelihood is the published one, whatever the SSC model.
    data_covariance: file_with_ssc
    ssc: covariance
    area_deg2: 1321
    fiducial: {omegam: 0.27, h: 0.7, sigma8: 0.83, A_IA: 0.45, b_1: 1.42, b_2: 1.65, b_3: 1.6, b_4: 1.92, b_5: 2.0}

theory:
  cobaya_ssc.CambEmulator:
    extra_args: {halofit_version: mead2016, neutrino_hierarchy: normal, nnu: 3.046, theta_H0_range: [20, 100]}
params:
  ombh2: {prior: [0.005, 0.1], ref: [0.025, 0.001], latex: '\Omega_\mathrm{b} h^2'}
  omch2: {prior: [0.001, 0.99], ref: [0.11, 0.003], latex: '\Omega_\mathrm{c} h^2'}
  theta_MC_100: {prior: [0.5, 10], ref: [1.035, 0.003], drop: true, latex: '100\theta_\mathrm{MC}'}
  logA: {prior: [1.61, 3.91], ref: [3.2, 0.03], drop: true, latex: '\ln(10^{10} A_\mathrm{s})'}
  ns: {prior: [0.8, 1.2], ref: [0.97, 0.01], latex: 'n_\mathrm{s}'}
  cosmomc_theta: {value: "lambda theta_MC_100: theta_MC_100 / 100", derived: false}
  As: {value: "lambda logA: 1e-10 * np.exp(logA)", derived: false}
  mnu: 0.06
  H0: {latex: H_0}
  omegam: {latex: '\Omega_\mathrm{m}'}
  sigma8: {latex: '\sigma_8'}
  S8: {derived: "lambda sigma8, omegam: sigma8 * (omegam / 0.3)**0.5", latex: S_8}
  A_IA: {prior: [-5, 5], ref: [0.45, 0.05]}
  eta_IA: {prior: [-5, 5], ref: [0, 0.2]}
  b_1: {prior: [0.8, 3], ref: [1.42, 0.02]}
  b_2: {prior: [0.8, 3], ref: [1.65, 0.02]}
  b_3: {prior: [0.8, 3], ref: [1.6, 0.02]}
  b_4: {prior: [0.8, 3], ref: [1.92, 0.02]}
  b_5: {prior: [0.8, 3], ref: [2.0, 0.02]}
  m_1: &m {prior: {dist: norm, loc: 0.012, scale: 0.023}}
  m_2: *m
  m_3: *m
  m_4: *m
  dz_source_1: {prior: {dist: norm, loc: -0.001, scale: 0.016}}
  dz_source_2: {prior: {dist: norm, loc: -0.019, scale: 0.013}}
  dz_source_3: {prior: {dist: norm, loc: 0.009, scale: 0.011}}
  dz_source_4: {prior: {dist: norm, loc: -0.018, scale: 0.022}}
  dz_lens_1: {prior: {dist: norm, loc: 0.001, scale: 0.008}}
  dz_lens_2: {prior: {dist: norm, loc: 0.002, scale: 0.007}}
  dz_lens_3: {prior: {dist: norm, loc: 0.001, scale: 0.007}}
  dz_lens_4: {prior: {dist: norm, loc: 0.003, scale: 0.01}}
  dz_lens_5: {prior: {dist: norm, loc: 0, scale: 0.01}}
sampler:
  cobaya_ssc.FisherMCMC: {Rminus1_stop: 0.05, min_effective_samples: null, learn_every: 50d, output_every: 20s}
output: chains/des_y1_cosmomc
