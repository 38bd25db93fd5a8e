"""A formula's text to terms, and each of its expressions to a column."""
