"""What every stage stands on: errors, options, the run's log, threads, the Dask client and safe writes."""
