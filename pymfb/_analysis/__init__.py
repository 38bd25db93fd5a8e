"""A match joined with outcomes, and every table that needs both."""
