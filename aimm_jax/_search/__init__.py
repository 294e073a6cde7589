"""The search for modes: rounds of *scouts*, each a quasi-Newton climb to a peak of the density."""
