"""Many factorings, or compressions, as jobs on Dask. Only `cluster` and `spread` import it."""
