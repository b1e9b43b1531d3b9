defaults:
  - task
  - _self_

seed: 0
out: null  # the Zarr store; by default in the cache, where training finds it
threads: null  # by default every core, shared out among the MPI ranks on a host
