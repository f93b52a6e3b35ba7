"""The parts of ``screen``: its folder, its plan of labels and its final runs."""
