"""Kernels, Limber spectra, responses and S from the tables of one cosmology."""
