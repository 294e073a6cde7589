import numpy as np
import pytest

import aimm_jax as aimm
from tests.checks import KEY


def never_called(x):
    raise AssertionError


def test_a_million_dimensions_are_refused_with_the_size():
    with pytest.raises(MemoryError, match=r"1,000,000 dimensions need about [\d,.]+ GB"):
        aimm.sample(never_called, aimm.Normal(np.zeros(10**6), 1), key=KEY)


def test_more_draws_than_memory_holds_are_refused():
    with pytest.raises(MemoryError, match="Lower `num_draws`"):
        aimm.sample(never_called, aimm.Normal(0, 1), key=KEY, num_draws=10**12)


def test_more_transitions_than_can_be_counted_are_refused():
    with pytest.raises(ValueError, match="4,000,000,000 transitions"):
        aimm.sample(never_called, aimm.Normal(0, 1), key=KEY, num_draws=1000, thin=10**6)
