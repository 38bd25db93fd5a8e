"""The route through PuLP to another solver, and when that one is believed."""
