"""The machine and the user: errors, progress, cores, devices, memory and limits."""
