"""A crystal's band structure, from the engine and from any learner of α."""
