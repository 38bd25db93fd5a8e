"""Write a problem as programs, and solve them for its largest verified counts."""
