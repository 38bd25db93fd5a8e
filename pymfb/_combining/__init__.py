"""Functions of several results: ways to combine them, and to show them side by side."""
