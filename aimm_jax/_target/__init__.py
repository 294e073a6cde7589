"""The user's density, bounds and start, as functions of flat points.

A density enters by `density.read_target`, and all that follows sees only its `Target`.
"""
