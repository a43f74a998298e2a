"""Work in bulk: the run store, workers, Dask and Slurm, and notebooks. It knows no statistics."""
