"""Curves: a match near each point of a dose or a covariate, and one estimate for them all."""
