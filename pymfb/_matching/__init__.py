"""From a study to a verified match, and what can be read off a match without an outcome."""
