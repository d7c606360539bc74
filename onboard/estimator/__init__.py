"""Samples to a pose with an honest covariance."""
