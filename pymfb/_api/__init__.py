"""The functions and classes that users hold, as thin views of the stages' records."""
