"""Worked examples, and the simulations behind them. Not part of the installed package."""
