"""Correctness and speed on one accelerator, within a fixed time."""
