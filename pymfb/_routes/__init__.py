"""From the user's options to a match: at one tolerance, along several, or tuned."""
