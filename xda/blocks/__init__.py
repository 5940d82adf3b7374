"""Running an update over a state block by block: at once in memory, or as a Dask graph."""
