"""Event studies: a panel's layout, a match for each cohort, and the averages of their effects."""
