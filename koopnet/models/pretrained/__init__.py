"""The model that is trained on many materials, and how labels refine it."""
