"""From a match and its outcomes to an estimate, its checks and its tables."""
