"""From fractions to whole counts, and the search for the largest size."""
