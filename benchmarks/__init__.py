"""Speed, memory and calibration benchmarks. Run them with ``python -m benchmarks``."""
