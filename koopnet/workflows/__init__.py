"""The commands, as functions of plain objects."""
