"""The default method: a population of tempered chains that grow one mixture."""

from .method import PopulationAIMM

__all__ = ["PopulationAIMM"]
