"""The loops of a run, its conclusion, and its supervision outside `jit`."""
