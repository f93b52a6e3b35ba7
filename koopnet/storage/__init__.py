"""Stored files: atomic writing, locks, resuming, and the migration of old formats."""
