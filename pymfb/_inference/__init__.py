"""Estimates, variances and sensitivity bounds, as functions of arrays."""
