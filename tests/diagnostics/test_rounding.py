"""Rounding that the density's value does not show."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm

import aimm_jax as aimm
from aimm_jax._diagnostics.inspection import NUM_INSPECTED, inspect
from aimm_jax._diagnostics.rounding import read_exact
from aimm_jax._diagnostics.verdict import MOST_EVIDENCE_ERROR, MOST_ROUNDING
from tests.checks import KEY, target_of

pytestmark = pytest.mark.usefixtures("lenient")

START = aimm.Normal(0.0, 2.0)
RNG = np.random.default_rng(0)
DAYS = RNG.uniform(0, 3, 60)
SIGNAL = 0.8 * np.sin(2 * np.pi * DAYS / 0.7) + 0.1 * RNG.normal(size=60)
X = np.append(RNG.normal(size=300), 12)
OUTCOMES = np.append(RNG.uniform(size=300) < 1 / (1 + np.exp(-3 * X[:-1])), False).astype(int)
COUNTS = RNG.poisson(20, 50)


def error_of(logdensity, mean, sd, args=None, peak=None):
    target = target_of(logdensity, START, args)
    draws = jnp.asarray(mean + sd * np.random.default_rng(0).normal(size=(NUM_INSPECTED, 1)))
    peaks = (draws[:1], jnp.zeros(1)) if peak is None else jax.tree.map(jnp.asarray, peak)
    return inspect(target, read_exact(logdensity, target, args), draws, peaks).rounding


def sinusoid(amplitude, data):
    times, epoch = data
    return norm.logpdf(SIGNAL, amplitude * jnp.sin(2 * np.pi * (times - epoch) / 0.7), 0.1).sum()


def logistic(slope):
    return dist.Bernoulli(probs=jax.nn.sigmoid(slope * X)).log_prob(OUTCOMES).sum()


def dispersed(u):
    return dist.NegativeBinomial2(20.0, jnp.exp(u)).log_prob(COUNTS).sum() + norm.logpdf(u, 0, 5)


WAYS = {
    "args": lambda times, epoch: (sinusoid, (times, epoch)),
    "closure": lambda times, epoch: (lambda a: sinusoid(a, (jnp.asarray(times), epoch)), None),
    "rounded already": lambda times, epoch: (sinusoid, (jnp.asarray(times), epoch)),
    "checkpoint": lambda times, epoch: (jax.checkpoint(sinusoid), (times, epoch)),
    "loop": lambda times, epoch: (
        lambda a, data: jax.lax.map(lambda a: sinusoid(a, data), a[None])[0],
        (times, epoch),
    ),
    "callback": lambda times, epoch: (
        lambda a, data: sinusoid(
            jax.pure_callback(lambda a: a, a, a, vmap_method="sequential"), data
        ),
        (times, epoch),
    ),
}


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
def test_data_that_float32_blurs_are_noticed_however_they_come(way):
    for epoch, is_blurred in (2460000.0, True), (0.0, False):
        logdensity, args = way(DAYS + epoch, epoch)
        error = error_of(logdensity, 0.8, 0.02, args)
        assert error > MOST_ROUNDING if is_blurred else error < 1e-3


@pytest.mark.usefixtures("float32")
def test_it_is_noticed_under_jit_and_vmap_too():
    errors = jax.jit(jax.vmap(lambda e: error_of(sinusoid, 0.8, 0.02, (DAYS + e, e))))
    blurred, sharp = errors(np.array([2460000.0, 0.0]))
    assert blurred > MOST_ROUNDING and sharp < 1e-3


@pytest.mark.usefixtures("float32")
def test_a_clamp_at_the_limit_of_the_precision_is_noticed():
    assert error_of(logistic, 2.5, 0.2) > 1
    assert error_of(logistic, 0.5, 0.02) < 1e-3


@pytest.mark.usefixtures("float32")
def test_a_mode_that_rounding_has_lowered_is_noticed_at_its_peak():
    def logdensity(x):
        lost = (1e9 + jnp.where(x > 5, 20.0, 0.0)) - 1e9
        return jnp.logaddexp(norm.logpdf(x), norm.logpdf(x, 10) - 20 + lost)

    assert error_of(logdensity, 0, 1) < 1e-3
    assert error_of(logdensity, 0, 1, peak=(np.full((1, 1), 10.0), np.exp([-20.0]))) > 0.4


@pytest.mark.usefixtures("float32")
def test_the_comparison_leaves_the_users_arrays_in_float32():
    data = np.linspace(0, 1, 7)
    error_of(lambda x: jax.lax.scan(lambda c, y: (c - (x - y) ** 2, None), 0.0, data)[0], 0, 1)
    assert jnp.asarray(data).dtype == np.float32


def test_in_float64_terms_that_cancel_are_noticed_and_a_true_step_does_not():
    assert error_of(dispersed, 36, 1) > 1 and error_of(dispersed, 42, 1) > 1
    assert error_of(lambda x: (x + 3e7) ** 2 - 9e14 - 6e7 * x, 0, 1) > 0.02
    assert error_of(dispersed, 7, 2) < 1e-6
    assert error_of(lambda x: -(jnp.floor(10 * x) ** 2), 0, 1) == 0


def amplitude_model(times):
    mean = numpyro.sample("a", dist.Normal(0, 2)) * jnp.sin(
        2 * np.pi * (jnp.asarray(times) - 2460000) / 0.7
    )
    numpyro.sample("y", dist.Normal(mean, 0.1), obs=SIGNAL)


CALLS = {
    "dates": lambda: ((sinusoid, START), {"args": (DAYS + 2460000, 2460000.0)}),
    "dates in NumPyro": lambda: ((aimm.from_numpyro(amplitude_model, DAYS + 2460000),), {}),
    "a clamp": lambda: ((lambda b: logistic(b) + norm.logpdf(b, 0, 5), START), {}),
}


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_the_run_is_flagged(call):
    given, options = call()
    with pytest.warns(aimm.SamplingWarning, match="Rounding error"):
        result = aimm.sample(*given, key=KEY, **options)
    assert result.log_evidence_error > MOST_EVIDENCE_ERROR


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::aimm_jax.SamplingWarning")
@pytest.mark.parametrize("x64", [False, True])
def test_a_mode_made_by_rounding_is_flagged_at_a_bounded_cost(x64):
    with jax.enable_x64(x64):
        logdensity = lambda u, counts: (  # noqa: E731
            dist.NegativeBinomial2(20.0, jnp.exp(u)).log_prob(counts).sum() + norm.logpdf(u, 0, 5)
        )
        for key in jax.random.split(KEY, 3):
            result = aimm.sample(logdensity, aimm.Normal(0.0, 5.0), key=key, args=COUNTS)
            is_right = result.ok and abs(result.draws.mean() - 7) < 1
            assert is_right or result.status & aimm.Status.ROUNDING
            assert result.num_evaluations < 600_000
