"""Features from an orbital's electric field, and from the electrons that lie in it."""
