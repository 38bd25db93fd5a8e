"""Whether the formula and the tolerance were well chosen."""
