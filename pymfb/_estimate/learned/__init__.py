"""What ``learned()`` adds to an estimate: repeated splits, and the learners' own error."""
