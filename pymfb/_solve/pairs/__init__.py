"""The closest pairs: for given counts, or among all that balance."""
