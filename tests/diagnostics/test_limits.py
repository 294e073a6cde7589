import numpy as np
import pytest

from aimm_jax import Status
from aimm_jax._diagnostics.limits import judge_limits

RNG = np.random.default_rng(0)


def judge(column):
    columns = np.column_stack([RNG.normal(size=len(column)), column]).astype(np.float32)
    with np.errstate(all="ignore"):
        return judge_limits(columns)


def test_the_mass_that_rounding_cuts_off_is_estimated():
    gaps = RNG.beta(0.2, 1, 20_000)
    missing, status, column = judge(1 - gaps[gaps > 2**-24])
    assert status == Status.ROUNDING and column == 1
    assert 0.5 < missing / np.mean(gaps <= 2**-24) < 2


def test_a_level_spread_that_ends_at_an_underflow_is_improper():
    assert judge(np.exp(RNG.uniform(-87, 0, 20_000)))[1] == Status.IMPROPER


@pytest.mark.parametrize(
    "column",
    [
        RNG.beta(1000, 1, 20_000),
        RNG.beta(0.1, 10, 20_000),
        RNG.normal(1000, 0.01, 20_000),
        RNG.gamma(2, 1e-20, 20_000),
        RNG.integers(3, size=20_000),
        np.ones(20_000),
    ],
    ids=["against a wall", "many octaves", "narrow", "tiny", "discrete", "constant"],
)
def test_sound_draws_pass(column):
    assert judge(column)[0] < 0.001
