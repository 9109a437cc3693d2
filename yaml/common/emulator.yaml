# Takes CAMB's parameters and extra_args, and trains itself on your CAMB at first use.
cobaya_ssc.CambEmulator:
  extra_args:
    halofit_version: takahashi
    dark_energy_model: ppf  # lets w cross -1
