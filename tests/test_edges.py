"""Tails, bounds and rounding: each answer is right, or flagged with its cause first."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy import stats as densities
from scipy import special, stats

import aimm_jax as aimm
from aimm_jax import Status
from tests.checks import KEY, assert_evidence, assert_mean

LINE = {
    "t": densities.t.logpdf,
    "inverse gamma": lambda x, a: -(a + 1) * jnp.log(x) - 1 / x - jax.lax.lgamma(a),
    "tail": lambda x, _: -jnp.log1p(jnp.abs(x)),
    "pole": lambda x, at: -jnp.log(jnp.abs(x - at)) - x**2 / 2,
}
SPACE = {
    "product": lambda x: jnp.sum(densities.t.logpdf(x, 2.0)),
    "elliptical": lambda x: math.log(120 / (2 * math.pi) ** 5) - 6 * jnp.log1p(x @ x / 2),
    "flat across the axes": lambda x: -((x[3] + x[4]) ** 2 + x[:3] @ x[:3] + x[5:] @ x[5:]) / 2,
}


def on_line(x, args):
    return jax.lax.switch(args[0], list(LINE.values()), x, args[1])


def in_space(x, which):
    return jax.lax.switch(which, list(SPACE.values()), x)


def run_line(name, value=0.0, **settings):
    args = np.int32(list(LINE).index(name)), np.float64(value)
    return aimm.sample(on_line, aimm.Normal(0, 2), key=KEY, args=args, **settings)


def run_space(name):
    which = np.int32(list(SPACE).index(name))
    return aimm.sample(in_space, aimm.Normal(np.zeros(10), 2), key=KEY, args=which)


def assert_tails(result, df):
    assert_evidence(result, 0)
    for level in 0.05, 0.001:
        assert_mean(np.abs(result.draws) > stats.t.isf(level, df), 2 * level)


def flagged(run, status, text):
    with pytest.warns(aimm.SamplingWarning) as caught:
        result = run()
    assert len(caught) == 1 and result.status & status
    cause, *rest = result.message.splitlines()
    assert text in cause and len(rest) <= 1 and result.message in str(caught[0].message)
    return result


@pytest.mark.parametrize("df", [1, 0.5])
def test_a_heavy_tail_is_right_far_out(df):
    assert_tails(run_line("t", df), df)


@pytest.mark.slow
def test_a_million_draws_of_a_cauchy():
    assert_tails(run_line("t", 1, num_draws=250_000), 1)


def test_a_heavy_tail_on_one_side():
    result = run_line("inverse gamma", 0.5)
    assert_evidence(result, 0)
    assert_mean(result.draws > stats.invgamma.isf(0.01, 0.5), 0.01)


def test_a_tail_that_hardly_falls_off_is_named():
    flagged(lambda: run_line("t", 0.2), Status.TAILS_UNREACHED, "heavy-tailed in `x`")


@pytest.mark.parametrize("name", ["tail", "pole"])
def test_an_improper_tail_or_pole_is_named(name):
    flagged(lambda: run_line(name), Status.IMPROPER, "improper in `x`")


def test_a_pole_that_a_float_can_hit_may_be_refused_as_infinite():
    with pytest.warns(aimm.SamplingWarning, match=r"improper in `x`|position: 0\.7"):
        assert not run_line("pole", 0.7, throw=False).ok


@pytest.mark.slow
@pytest.mark.parametrize("name", ["product", "elliptical"])
def test_heavy_tails_in_ten_dimensions(name):
    assert_tails(run_space(name), 2)


@pytest.mark.slow
@pytest.mark.long
def test_a_flat_direction_along_no_axis_is_flagged_in_one_of_its_coordinates():
    """No ray follows it for long, so it passes for a heavy tail."""
    result = flagged(lambda: run_space("flat across the axes"), Status.TAILS_UNREACHED, "in `x[")
    assert "x[3]" in result.message or "x[4]" in result.message
    assert "not be trusted" in result.summary()


@pytest.mark.slow
def test_a_scale_that_is_improper_at_its_bound_is_named():
    y, sd = np.array([28, 8, -3, 7, -1, 1, 18, 12.0]), np.array([15, 10, 16, 11, 9, 11, 10, 18.0])

    def schools(x):
        spread = jnp.sqrt(sd**2 + x["tau"] ** 2)
        return jnp.sum(densities.norm.logpdf(y, x["mu"], spread)) - jnp.log(x["tau"])

    def run():
        return aimm.sample(schools, {"mu": 0.0, "tau": 1.0}, key=KEY, bounds=({"tau": 0.0}, None))

    flagged(run, Status.IMPROPER, "improper in `tau`")


def coin(prior, trials, successes):
    p = numpyro.sample("p", dist.Beta(prior, prior))
    numpyro.sample("heads", dist.Binomial(trials, p), obs=successes)


def run_coin(*data):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The start is not the prior")
        model = aimm.from_numpyro(coin, *map(np.asarray, data))
    return aimm.sample(model, key=KEY)


def coin_evidence(prior, trials, successes):
    return stats.betabinom.logpmf(successes, trials, prior, prior)


@pytest.mark.slow
@pytest.mark.usefixtures("float32", "lenient")
class TestACoinInFloat32:
    def test_mass_within_rounding_of_a_bound_is_flagged(self):
        flagged(lambda: run_coin(0.1, 10, 10), Status.ROUNDING, "precision in `p`")

    @pytest.mark.parametrize("data", [(0.1, 10, 0), (0.5, 10, 10), (1.0, 3000, 1200)])
    def test_what_the_precision_can_hold_is_right(self, data):
        assert_evidence(run_coin(*data), coin_evidence(*data))

    def test_a_slight_cancellation_is_measured_and_joins_the_error(self):
        data = 1.0, 10**5, 40_000
        result = run_coin(*data)
        miss = abs(result.log_evidence - coin_evidence(*data))
        assert result.ok and miss == pytest.approx(float(result.log_evidence_error), abs=0.005)

    @pytest.mark.parametrize("trials", [3 * 10**5, 10**6, 3 * 10**7])
    def test_cancellation_inside_the_density_is_flagged(self, trials):
        flagged(lambda: run_coin(1.0, trials, 2 * trials // 5), Status.ROUNDING, "float64")


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
def test_a_coin_in_float64():
    assert_evidence(run_coin(1.0, 10**6, 400_000), -math.log(1_000_001))
    flagged(lambda: run_coin(0.01, 10, 10), Status.ROUNDING, "precision in `p`")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_simplex_that_only_minus_infinity_marks(seed):
    result = aimm.sample(simplex, aimm.Normal(np.zeros(5), 2), key=jax.random.key(seed))
    assert_evidence(result, -special.gammaln(6))
    assert_mean(result.draws, 1 / 6)


def simplex(x):
    return jnp.where(jnp.all(x > 0) & (jnp.sum(x) < 1), 0.0, -jnp.inf)


@pytest.mark.parametrize("length", [1, 10])
def test_many_short_chains_get_a_verdict_and_an_ess(length):
    result = run_line("t", 30, num_chains=1000, num_draws=length)
    assert result.ok and 400 * length < result.ess < 1500 * length


def test_a_budget_is_the_cause_and_its_flags_go_when_it_does(tmp_path):
    def run(budget):
        return run_line("t", 30, checkpoint=tmp_path / "run", max_evaluations=budget)

    for budget in 3000, 10_000:
        flagged(lambda: run(budget), Status.BUDGET_REACHED, "`max_evaluations`")  # noqa: B023
    assert_evidence(run(None), 0)
