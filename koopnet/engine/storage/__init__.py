"""The folders in which `run` and `bands` keep their results, and resume."""
