# A mock of a survey like LSST's first year, described in full. Each nz may be a file instead.
likelihood:
  cobaya_ssc.SSC3x2pt:
    survey:
      area_deg2: 12300
      ell_min: 20
      ell_max: 3000
      n_ell: 15
      sources:
        nz: {z0: 0.13, beta: 0.78, z_max: 3.5, bins: 5, photo_z: {sigma: 0.05}}
        density: 10  # galaxies/arcmin2 in all, or a list with one for each bin
        shape_noise: 0.26
      lenses:
        nz: {z0: 0.26, beta: 0.94, edges: [0.2, 0.4, 0.6, 0.8, 1.0, 1.2], photo_z: {sigma: 0.03}}
        density: 18
        bias: [1.24, 1.36, 1.47, 1.60, 1.76]
    fiducial: {omegam: 0.315, sigma8: 0.83, A_IA: 0.5}
    pairs: [GC_auto]
    k_max: 0.2
    ssc: covariance

theory: !defaults common/emulator
params: !defaults [common/w0wa, common/densities]
sampler: !defaults common/mcmc
output: chains/lsst
