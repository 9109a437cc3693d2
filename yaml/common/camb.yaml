# CAMB itself at every point.
camb:
  extra_args:
    halofit_version: takahashi
    dark_energy_model: ppf  # lets w cross -1
