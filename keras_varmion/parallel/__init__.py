"""Running tasks in this process, in several, or on the workers of a Dask scheduler."""

from keras_varmion.parallel.pools import Pool, check, cores, pool

__all__ = ["Pool", "check", "cores", "pool"]
