"""An estimate as a value that stands alone, and the tables that are read from it."""
