"""From a formula and data to clean arrays. The only package that knows formulaic and patsy."""
