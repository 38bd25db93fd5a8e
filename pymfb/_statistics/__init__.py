"""Statistics other than the mean, one to a file. Each is estimated anew on a result's matches."""
