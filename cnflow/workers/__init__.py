"""Run many tasks at once, on this host or on a dask cluster. Nothing here knows of plants."""
