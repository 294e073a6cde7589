"""Right, flagged or silently wrong, and at what cost: `python -m benchmarks.scoreboard`."""
