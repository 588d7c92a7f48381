"""Running trials on threads or Dask, with checkpoints, and turning them into p-values."""
