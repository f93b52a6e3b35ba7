"""Learners that are trained on the user's own labels, and their parts."""
