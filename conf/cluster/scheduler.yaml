# A running Dask scheduler.
kind: scheduler
address: ???
