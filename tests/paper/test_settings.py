import jax
import numpy as np
import pytest

import aimm_jax as aimm
from tests import skewed

WRONG = {
    "log_threshold": [np.nan, np.inf, "1"],
    "capacity": [0, 2.5],
    "adapt_until": [-1, 1.5, 2**40],
    "weight_power": [0, 1.5],
    "neighbourhood_scale": [0, 2],
    "start_decay": [0, -1],
    "num_initial": [-1, True],
    "covariance": [0.0, [1, -1], [[1, 2], [2, 1]], [[1, 0.5], [0, 1]], np.ones((2, 3)), np.nan],
    "log_determinant_floor": [np.nan],
    "neighbourhood": ["nearest"],
    "history_size": [0],
    "ergodic": ["compact"],
}


@pytest.mark.parametrize("method", [aimm.AIMM, aimm.FastAIMM])
@pytest.mark.parametrize("name", WRONG)
def test_a_setting_out_of_range_is_named(method, name):
    for value in WRONG[name]:
        with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
            method(**{name: value})


@pytest.mark.parametrize(
    ("variant", "name", "value"),
    [
        (aimm.Unlimited, "decay", 0),
        (aimm.Unlimited, "least_start_share", 1),
        (aimm.Unlimited, "log_lower_threshold", 1),
        (aimm.Compact, "radius", 0),
        (aimm.Compact, "max_jump", np.inf),
        (aimm.Compact, "clip", -1),
    ],
)
def test_a_variant_names_its_setting_too(variant, name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        variant(**{name: value})


def test_a_window_has_no_ergodic_variant():
    with pytest.raises(ValueError, match="`ergodic`"):
        aimm.FastAIMM(ergodic=aimm.Compact())


@pytest.mark.parametrize(("name", "value"), [("covariance", np.eye(3)), ("history_size", 3)])
def test_a_setting_that_does_not_fit_the_dimension_is_refused_before_sampling(name, value):
    method = aimm.AIMM(**{name: value})
    with pytest.raises(ValueError, match=f"`{name}`"):
        aimm.sample(skewed.logdensity, skewed.START, key=jax.random.key(0), method=method)
    with pytest.raises(ValueError, match=f"`{name}`"):
        aimm.kernel(skewed.logdensity, skewed.START, method)


def test_the_defaults_are_the_papers():
    method = aimm.AIMM()
    assert (method.weight_power, method.neighbourhood_scale, method.start_decay) == (0.5, 0.5, 0.1)
    assert method.log_prescribed(9) == pytest.approx(np.log(9))
    assert method.first_adaptation(9) == 3000


def test_numpy_scalars_take_the_precision_of_the_run():
    method = aimm.AIMM(weight_power=np.float32(0.25), adapt_until=np.int64(7))
    assert (type(method.weight_power), type(method.adapt_until)) == (float, int)
