"""Data, theory and covariance put together, usable without Cobaya."""
