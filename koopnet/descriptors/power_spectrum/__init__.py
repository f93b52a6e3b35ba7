"""The paper's descriptor: each density, expanded about its orbital's centre."""
