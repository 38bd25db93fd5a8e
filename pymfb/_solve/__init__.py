"""Arrays in, counts and a proved bound out. The only package that knows HiGHS and PuLP."""
