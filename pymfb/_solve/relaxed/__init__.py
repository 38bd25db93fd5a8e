"""The relaxation: fractional counts, and the bounds that their prices prove."""
