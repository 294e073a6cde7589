"""What one feature costs. Each is a command: `python -m benchmarks.costs.NAME`."""
