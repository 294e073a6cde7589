"""How the Hamiltonian step answers to the acceptance ratios of one move."""

import jax.numpy as jnp
import pytest

from aimm_jax._moves.hamiltonian import Trajectories


def move(gain_of_one):
    """Of 64 walkers, all but one are accepted with probability 0.9."""
    gain = jnp.full(64, jnp.log(0.9)).at[0].set(gain_of_one)
    return Trajectories(None, None, gain, None, None)


@pytest.mark.parametrize("gain", [-10.0, -1e6])
def test_one_stuck_walker_shrinks_the_step_although_the_mean_would_lengthen_it(gain):
    assert move(gain).tuned_for_all(0.5) < 0.5 < move(gain).tuned(0.5)


@pytest.mark.parametrize("gain", [0.0, -jnp.inf], ids=["accepted", "left the support"])
def test_the_mean_decides_if_none_is_stuck(gain):
    assert move(gain).tuned_for_all(0.5) == move(gain).tuned(0.5) > 0.5


def test_a_jump_in_the_density_does_not_take_the_step_to_zero():
    step = 0.5
    for _ in range(50):
        step = move(-10.0).tuned_for_all(step)
    assert step > 0.1
