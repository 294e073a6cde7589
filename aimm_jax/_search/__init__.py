"""The search for modes: waves of *scouts*, each a quasi-Newton climb to a peak of the density."""
