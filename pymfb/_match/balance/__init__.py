"""What can be read off a match without an outcome: its balance, its prices and its cautions."""
