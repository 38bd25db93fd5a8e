"""Match a very large study by a few passes over blocks of rows, in memory or on workers."""
