"""A crystal's bands at a temperature: phonons, snapshots, their α, and their unfolded levels."""
