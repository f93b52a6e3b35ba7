# SLURM jobs, through dask-jobqueue.
kind: slurm
workers: 8  # jobs; one that ends is replaced
start_timeout: 3600  # seconds without any worker, after which the command gives up
slurm:  # arguments of dask_jobqueue.SLURMCluster
  queue: null
  account: null
  cores: 1
  processes: 1
  memory: 8GB
  walltime: "04:00:00"
