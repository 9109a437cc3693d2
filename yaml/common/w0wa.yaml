# All seven cosmological parameters. The likelihood adds alignments and biases, with their priors.
omegam: {prior: [0.2, 0.45], ref: [0.32, 2.0e-4], drop: true, latex: '\Omega_\mathrm{m}'}
omegab: {prior: [0.03, 0.07], ref: [0.05, 1.0e-4], drop: true, latex: '\Omega_\mathrm{b}'}
h: {prior: [0.55, 0.8], ref: [0.67, 5.0e-4], drop: true, latex: h}
ns: {prior: [0.85, 1.07], ref: [0.96, 3.0e-4], latex: 'n_\mathrm{s}'}
sigma8: {prior: [0.6, 1.0], ref: [0.815583, 2.0e-4], latex: '\sigma_8'}
w: {prior: [-2, -0.3], ref: [-1, 0.002], latex: w_0}
wa: {prior: [-2, 2], ref: [0, 0.005], latex: w_a}
