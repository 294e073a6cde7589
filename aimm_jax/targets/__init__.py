"""Targets with known answers: the paper's four, and normal mixtures for the galaxy data.

The same arguments give the same `Problem`, so asking for one again compiles nothing.
"""

from ._problems import Problem, banana, bimodal, galaxies, ridge, trimodal

__all__ = ["Problem", "banana", "bimodal", "galaxies", "ridge", "trimodal"]
