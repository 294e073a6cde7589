"""The default method: a line of stages that grow one mixture, and then draw from it."""

from .method import PopulationAIMM

__all__ = ["PopulationAIMM"]
