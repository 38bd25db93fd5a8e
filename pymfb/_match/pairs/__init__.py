"""Distances and calipers, and a match's pairs: arbitrary, re-matched or the closest."""
