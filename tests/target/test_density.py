"""Data that is edited in place, odd returns, fixed coordinates, `jax.debug_nans`, wide integers."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.stats
from jax.scipy import stats

import aimm_jax as aimm
from aimm_jax._base.random import fast_key
from aimm_jax._target.defensive import read_space
from aimm_jax._target.density import read_target
from tests.checks import KEY, assert_evidence, assert_moments, target_of
from tests.run import small

evaluate = jax.jit(lambda target, points: target.evaluate(points)[0])


def read(logdensity, start=0.0, args=None, bounds=None):
    return read_target(logdensity, start, read_space(start, bounds, None), args, fast_key(KEY))


def at_zero(logdensity, args=None):
    return float(evaluate(read(logdensity, args=args), np.zeros((1, 1)))[0])


def test_a_density_answers_for_its_data_as_they_are_now():
    closed, held = np.ones(2), types.SimpleNamespace(y=np.ones(2))

    def logdensity(x, args):
        return x + closed.sum() + 10 * args["held"].y.sum()

    assert at_zero(logdensity, {"held": held}) == 22
    held.y[0] = 2
    assert at_zero(logdensity, {"held": held}) == 32
    closed[0] = 2
    assert at_zero(logdensity, {"held": held}) == 33


def test_each_call_traces_the_density_once():
    calls = []

    def logdensity(x, args):
        calls.append(1)
        return x + args[0].sum() + len(args[1])

    assert [at_zero(logdensity, (np.full(2, y), "abc")) for y in (1.0, 2.0)] == [5, 7]
    assert len(calls) == 2


@pytest.mark.slow
def test_an_edited_table_gives_a_new_answer_and_its_checkpoint_is_refused(tmp_path):
    table = pytest.importorskip("pandas").DataFrame({"y": np.exp(small.CENTRE)})

    def logdensity(position, table):
        return small.logdensity(position, table["y"].to_numpy())

    small.run(logdensity, args=table, checkpoint=tmp_path / "run.npz")
    table["y"] = np.log(table["y"])
    with pytest.raises(ValueError, match="or its data have"):
        small.run(logdensity, args=table, checkpoint=tmp_path / "run.npz")
    small.assert_right(small.run(logdensity, args=table))


@pytest.mark.parametrize("shape", [(1,), (1, 1)])
def test_a_return_of_one_element_is_a_scalar(shape):
    assert at_zero(lambda x: stats.norm.logpdf(x.reshape(shape))) == stats.norm.logpdf(0.0)


def test_a_masked_array_for_jax_is_refused_with_the_ways_round():
    with pytest.raises(ValueError, match=r"masked array.*compressed.*black_box"):
        read(lambda x, y: jnp.sum(x - y), args=np.ma.masked_equal([1.0, 9.0], 9.0))


def test_a_return_with_extras_is_told_of_has_aux():
    with pytest.raises(TypeError, match="pass `has_aux=True`"):
        aimm.sample(lambda x: (-(x**2), {"twice": 2 * x}), 0.0, key=KEY)
    with pytest.raises(TypeError, match="must return a pair"):
        aimm.sample(lambda x: -(x**2), 0.0, key=KEY, has_aux=True)
    with pytest.raises(TypeError, match="an `aux` of numbers"):
        aimm.sample(lambda x: (-(x**2), "text"), 0.0, key=KEY, has_aux=True)


def three_normals(p):
    return jnp.sum(stats.norm.logpdf(p["b"], p["a"], jnp.array([1.0, 0.1, 2.0]))) - p["c"]


def test_fixed_coordinates_are_held_and_present_in_the_draws(tmp_path):
    start = aimm.Uniform(
        {"a": 0.1, "b": [-5, 0.1, -5], "c": 0}, {"a": 0.1, "b": [5, 0.1, 5], "c": 9}
    )
    options = {"key": KEY, "bounds": ({"c": 3}, {"c": 3}), "method": small.DEFAULT}
    result = aimm.sample(three_normals, start, **options, num_draws=6000)
    assert_evidence(result, float(stats.norm.logpdf(0.0, 0.0, 0.1)) - 3)
    assert_moments(result.draws["b"][..., ::2], 0.1, np.array([1, 2]))
    for fixed, value in (
        (result.draws["a"], 0.1),
        (result.draws["b"][..., 1], 0.1),
        (result.draws["c"], 3),
    ):
        np.testing.assert_array_equal(fixed, np.full((4, 6000), float(value)), strict=True)
    assert ["b[1]", "0.1", "0", "0.1"] in [row.split()[:4] for row in result.summary().splitlines()]
    result.save(tmp_path / "result.npz")
    mixture = aimm.Result.load(tmp_path / "result.npz").mixture
    assert read_space(mixture, options["bounds"], None).names() == ["b[0]", "b[2]"]
    with pytest.raises(ValueError, match="those of the run"):
        read_space(mixture, ({"c": 4}, {"c": 4}), None)


def test_a_start_of_ours_stays_normalised_with_a_fixed_coordinate():
    start = aimm.Uniform([0, 1], [4, 1])
    assert start.log_prob([2, 1]) == -np.log(4) and start.log_prob([2, 0]) == -np.inf
    assert start.sample(KEY)[1] == 1


class Product:
    """A start of another library, whose density has a term for each coordinate or is joint."""

    def __init__(self, is_joint):
        self.is_joint = is_joint

    def sample(self, key):
        return jax.random.normal(key, (2,))

    def log_prob(self, x):
        return jnp.sum(stats.norm.logpdf(x)) if self.is_joint else stats.norm.logpdf(x)


def test_a_foreign_start_must_have_a_density_for_the_free_coordinates():
    def log_start(start):
        q0 = read(jnp.sum, start, bounds=([-np.inf, 3], [np.inf, 3])).start
        return jax.jit(lambda x: q0.start.log_prob(x, q0.space))(np.ones((1, 1)))[0]

    assert log_start(Product(False)) == pytest.approx(stats.norm.logpdf(1.0))
    with pytest.raises(ValueError, match="only a joint density"):
        log_start(Product(True))


def test_what_cannot_be_fixed_is_refused(float32):
    with pytest.raises(ValueError, match="nothing is left to sample"):
        read_space(np.zeros(2), (0, 0), None)
    with pytest.raises(ValueError, match=r"fixes x\[1\] at 5.0, outside `bounds`"):
        read_space(aimm.Uniform([0, 5], [1, 5]), (0, 1), None)
    # These meet only when they are rounded.
    low, high = [0, 2450000.0], [1, 2450000.1]
    with pytest.raises(ValueError, match="low < high"):
        read_space(np.zeros(2), (low, high), None)
    with pytest.raises(ValueError, match="must be positive"):
        aimm.Uniform(low, high)


def test_debug_nans_is_silent_until_the_density_gives_a_nan(unbroken):
    with jax.debug_nans(True), jax.debug_infs(True):
        result = small.run()
    small.assert_identical(result, unbroken)
    with (
        jax.debug_nans(True),
        pytest.raises(FloatingPointError, match=r"at position {'x': \[") as caught,
    ):
        small.run(args=np.array([np.inf, 0]))
    assert "logdensity" in [entry.name for entry in caught.traceback]


# Integers past 2³¹ matter only while JAX has 32 bits.
in_32_bits = pytest.mark.usefixtures("float32", "lenient")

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
        aimm.from_likelihood(lambda p, n: fit(p["x"], n), {"x": scipy.stats.norm()}, args=BYTES),
        None,
        None,
    ),
    "numpyro": lambda: (aimm.from_numpyro(traffic, BYTES), None, None),
}


@in_32_bits
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_jax_density_that_would_read_a_wrapped_integer_is_refused(call):
    with pytest.raises(ValueError, match="Convert it to floats"):
        logdensity, start, args = call()
        aimm.sample(logdensity, start, key=KEY, args=args)


@in_32_bits
def test_large_integers_that_jax_never_reads_as_such_are_no_fault():
    exact = pytest.approx(-np.sum((BYTES / 1e9 - 3) ** 2), rel=1e-4)
    assert at_three(lambda x: fit(x, BYTES.astype(float))) == exact
    assert at_three(lambda x, a: fit(x, a["y"]), {"y": 1.0 * BYTES, "ids": BYTES}) == exact
    assert at_three(lambda x, n: x * (n / 1e9), 3_000_000_000) == pytest.approx(9)


@in_32_bits
def test_a_fixed_parameter_keeps_its_value():
    prior = {"x": scipy.stats.norm(), "n": BYTES, "m": 2**40}
    model = aimm.from_likelihood(lambda p: fit(p["x"], p["n"]), prior)
    position = {"x": jnp.float32(3)}
    expected = scipy.stats.norm.logpdf(3) - np.sum((BYTES / 1e9 - 3) ** 2)
    assert float(model.logdensity(position)) == pytest.approx(expected, rel=1e-5)
    draw = model.constrain(position)
    np.testing.assert_allclose([*draw["n"], draw["m"]], [*BYTES, 2**40], rtol=1e-6)
