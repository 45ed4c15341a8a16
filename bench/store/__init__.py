"""The run folder: manifest, record log, instances and the results table."""
