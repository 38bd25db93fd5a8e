"""Expansions of covariates, and outcome scores learned from them, as functions of arrays."""
