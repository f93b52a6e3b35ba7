# densities, and the uncoupled response wherever the data has it.
defaults:
  - densities
  - uncoupled@plus.uncoupled
