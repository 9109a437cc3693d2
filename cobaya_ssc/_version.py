"""The release number, which Cobaya records with each run."""

__version__ = "0.3.0"
