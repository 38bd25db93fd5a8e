"""A matching problem, the record of its answer, and the check that every answer passes."""
