# CAMB's inputs from omegam (neutrinos included), omegab and h.
mnu: 0.06
H0: {value: "lambda h: 100 * h", derived: false}
ombh2: {value: "lambda omegab, h: omegab * h**2", derived: false}
omch2: {value: "lambda omegam, omegab, h, mnu: (omegam - omegab) * h**2 - mnu / 93.038", derived: false}
