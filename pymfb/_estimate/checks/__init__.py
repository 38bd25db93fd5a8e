"""The checks that are run on every estimate."""
