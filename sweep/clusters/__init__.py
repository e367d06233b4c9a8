"""Where blocks run: local cores, a batch system, or a Dask scheduler that is already there."""
