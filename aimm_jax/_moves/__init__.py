"""Markov moves that leave the target invariant, given a mixture."""
