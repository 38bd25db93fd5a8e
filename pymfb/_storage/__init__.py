"""Saved designs and results. docs/saving.md describes the format."""
