"""Times to an event: each arm's curve, the weights for censoring, and Cox's regression."""
