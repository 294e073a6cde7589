"""The user's density, bounds and start, as functions of flat points."""
