# Dask worker processes on this machine.
kind: local
workers: 2
