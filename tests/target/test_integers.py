"""Integers past 2³¹, while JAX has only 32 bits."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import aimm_jax as aimm
from tests.checks import KEY, target_of

pytestmark = pytest.mark.usefixtures("float32", "lenient")

BYTES = np.array([3_100_000_000, 3_300_000_000, 3_110_000_000])
POWERS = np.array([2**32, 2**33])
HELD, TABLE = types.SimpleNamespace(size=BYTES[0]), pd.DataFrame({"n": BYTES, "w": 1.0})


def fit(x, counts):
    return -jnp.sum((jnp.asarray(counts) / 1e9 - x) ** 2)


def at_three(logdensity, args=None):
    return float(target_of(logdensity, 0.0, args).evaluate(np.full((1, 1), 3.0))[0][0])


def traffic(counts):
    numpyro.sample("y", dist.Normal(1e9 * numpyro.sample("x", dist.Normal()), 1e8), obs=counts)


CALLS = {
    "args": lambda: (fit, 0.0, BYTES),
    "unsigned": lambda: (fit, 0.0, 2 * BYTES.astype(np.uint64)),
    "wraps to zero": lambda: (lambda x: fit(x, POWERS), 0.0, None),
    "python": lambda: (fit, 0.0, int(BYTES[0])),
    "global": lambda: (lambda x: fit(x, BYTES), 0.0, None),
    "slice under jit": lambda: (jax.jit(lambda x: fit(x, BYTES[1:])), 0.0, None),
    "attribute": lambda: (lambda x: x * HELD.size, 0.0, None),
    "table": lambda: (lambda x, table: fit(x, table["n"].to_numpy()), 0.0, TABLE),
    "likelihood": lambda: (
        aimm.from_likelihood(lambda p, n: fit(p["x"], n), {"x": stats.norm()}, args=BYTES),
        None,
        None,
    ),
    "numpyro": lambda: (aimm.from_numpyro(traffic, BYTES), None, None),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_jax_density_that_would_read_a_wrapped_integer_is_refused(call):
    with pytest.raises(ValueError, match="Convert it to floats"):
        logdensity, start, args = call()
        aimm.sample(logdensity, start, key=KEY, args=args)


def test_large_integers_that_jax_never_reads_as_such_are_no_fault():
    exact = pytest.approx(-np.sum((BYTES / 1e9 - 3) ** 2), rel=1e-4)
    assert at_three(lambda x: fit(x, BYTES.astype(float))) == exact
    assert at_three(lambda x, a: fit(x, a["y"]), {"y": 1.0 * BYTES, "ids": BYTES}) == exact
    assert at_three(lambda x, n: x * (n / 1e9), 3_000_000_000) == pytest.approx(9)


def test_a_fixed_parameter_keeps_its_value():
    prior = {"x": stats.norm(), "n": BYTES, "m": 2**40}
    model = aimm.from_likelihood(lambda p: fit(p["x"], p["n"]), prior)
    position = {"x": jnp.float32(3)}
    expected = stats.norm.logpdf(3) - np.sum((BYTES / 1e9 - 3) ** 2)
    assert float(model.logdensity(position)) == pytest.approx(expected, rel=1e-5)
    draw = model.constrain(position)
    np.testing.assert_allclose([*draw["n"], draw["m"]], [*BYTES, 2**40], rtol=1e-6)
