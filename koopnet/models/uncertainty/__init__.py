"""How far a prediction, or a label, can be trusted."""
