# Stage IV with neutrinos, baryons and every systematic: 61 parameters, and 25 modes of SSC.
likelihood:
  cobaya_ssc.SSC3x2pt:
    survey: stage4
    ssc: covariance

theory:
  cobaya_ssc.CambEmulator:
    extra_args: {halofit_version: mead2020_feedback, dark_energy_model: ppf}
params:
  mnu: {prior: [0, 0.6], ref: 0.06, latex: '\Sigma m_\nu'}
  HMCode_logT_AGN: {prior: [7.3, 8.3], ref: 7.8, latex: '\log T_\mathrm{AGN}'}
  omegam: {prior: [0.2, 0.45], ref: [0.32, 2.0e-4], drop: true, latex: '\Omega_\mathrm{m}'}
  omegab: {prior: [0.03, 0.07], ref: [0.05, 1.0e-4], drop: true, latex: '\Omega_\mathrm{b}'}
  h: {prior: [0.55, 0.8], ref: [0.67, 5.0e-4], drop: true, latex: h}
  ns: {prior: [0.85, 1.07], ref: [0.96, 3.0e-4], latex: 'n_\mathrm{s}'}
  sigma8: {prior: [0.6, 1.0], ref: [0.815583, 2.0e-4], latex: '\sigma_8'}
  w: {prior: [-2, -0.3], ref: [-1, 0.002], latex: w_0}
  wa: {prior: [-2, 2], ref: [0, 0.005], latex: w_a}
  H0: {value: "lambda h: 100 * h", derived: false}
  ombh2: {value: "lambda omegab, h: omegab * h**2", derived: false}
  omch2: {value: "lambda omegam, omegab, h, mnu: (omegam - omegab) * h**2 - mnu / 93.038", derived: false}
  m_1: &m {prior: {dist: norm, loc: 0, scale: 0.002}}
  m_2: *m
  m_3: *m
  m_4: *m
  m_5: *m
  m_6: *m
  m_7: *m
  m_8: *m
  m_9: *m
  m_10: *m
  dz_source_1: &dz_source {prior: {dist: norm, loc: 0, scale: 0.003}}
  dz_source_2: *dz_source
  dz_source_3: *dz_source
  dz_source_4: *dz_source
  dz_source_5: *dz_source
  dz_source_6: *dz_source
  dz_source_7: *dz_source
  dz_source_8: *dz_source
  dz_source_9: *dz_source
  dz_source_10: *dz_source
  dz_lens_1: &dz_lens {prior: {dist: norm, loc: 0, scale: 0.003}}
  dz_lens_2: *dz_lens
  dz_lens_3: *dz_lens
  dz_lens_4: *dz_lens
  dz_lens_5: *dz_lens
  dz_lens_6: *dz_lens
  dz_lens_7: *dz_lens
  dz_lens_8: *dz_lens
  dz_lens_9: *dz_lens
  dz_lens_10: *dz_lens
  s_mag_1: &s_mag {prior: [-0.5, 1.5], ref: 0.4}
  s_mag_2: *s_mag
  s_mag_3: *s_mag
  s_mag_4: *s_mag
  s_mag_5: *s_mag
  s_mag_6: *s_mag
  s_mag_7: *s_mag
  s_mag_8: *s_mag
  s_mag_9: *s_mag
  s_mag_10: *s_mag
sampler:
  cobaya_ssc.FisherMCMC: {Rminus1_stop: 0.03, min_effective_samples: 2500, learn_every: 20d, output_every: 20s}
output: chains/stage4_full
