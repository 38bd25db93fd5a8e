"""From a study to a verified match, and what can be read off it without outcomes."""
