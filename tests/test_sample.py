"""The interface of `sample`: transformations, settings and bad input."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aimm_jax as aimm
from tests import skewed
from tests.checks import ERRORS, KEY, assert_evidence, assert_mean, assert_moments

START = {"a": 0.0, "b": 0.0}
DATA = {"centre": np.array([1.0, -2.0]), "sd": 0.5, "size": 2}


def shifted(position, data):
    x = jnp.stack([position["a"], position["b"]])[: data["size"]]
    return -0.5 * jnp.sum(((x - data["centre"]) / data["sd"]) ** 2)


def log_evidence(sd):
    return np.log(2 * np.pi * sd**2)


@pytest.fixture(scope="module")
def result():
    return aimm.sample(shifted, START, key=KEY, args=DATA)


def test_a_bare_pytree_is_a_start_and_shapes_the_result(result):
    chex.assert_shape(list(result.draws.values()), (4, 5000))
    chex.assert_trees_all_equal_structs(result.ess, result.rhat, result.mcse_mean, START)
    assert_moments(result.draws["b"], -2, 0.5)
    assert_evidence(result, log_evidence(0.5))
    assert result.mixture.num_active >= 1
    expected = jax.vmap(lambda p: shifted(p, DATA))({k: v[0] for k, v in result.draws.items()})
    np.testing.assert_allclose(result.logdensity[0], expected, atol=1e-12)


def test_the_key_alone_decides_the_draws(result):
    same = aimm.sample(shifted, START, key=jax.random.PRNGKey(0), args=DATA)
    other = aimm.sample(shifted, START, key=jax.random.key(1), args=DATA)
    chex.assert_trees_all_equal(same.draws, result.draws)
    assert not np.array_equal(other.draws["a"], result.draws["a"])


def test_new_data_of_the_same_shapes_compiles_nothing(result, caplog):
    data = DATA | {"centre": np.array([3.0, 0.0]), "sd": 0.25}
    with jax.log_compiles():
        other = aimm.sample(shifted, START, key=KEY, args=data)
    assert "Compiling" not in caplog.text
    assert_evidence(other, log_evidence(0.25))


def test_thinning_keeps_the_number_of_draws_and_counts_every_transition(result):
    thinned = aimm.sample(shifted, START, key=KEY, args=DATA, thin=7)
    chex.assert_shape(thinned.draws["a"], (4, 5000))
    warmup = np.nanmax(thinned.warmup.num_evaluations)
    assert thinned.thin == 7 and 1 <= (int(thinned.num_evaluations) - warmup) / 140_000 < 1.06
    assert thinned.log_evidence_error < result.log_evidence_error
    assert np.mean(np.diff(thinned.draws["a"]) == 0) < np.mean(np.diff(result.draws["a"]) == 0) / 10


def test_target_ess_is_reached_in_every_coordinate():
    result = aimm.sample(shifted, START, key=KEY, args=DATA, target_ess=30_000)
    assert result.ok
    assert min(result.ess.values()) >= 30_000 and result.logdensity.size < 2 * 30_000


def test_target_ess_gives_up_at_its_budget():
    poor = aimm.AIMM(log_threshold=50.0, check_modes=False)
    with pytest.warns(aimm.SamplingWarning, match="target_ess"):
        result = aimm.sample(
            shifted, START, key=KEY, args=DATA | {"sd": 0.02}, method=poor, target_ess=100
        )
    assert result.status & aimm.Status.TARGET_ESS_MISSED
    assert result.draws["a"].size == 100 * 100


def test_a_warm_up_cut_short_is_flagged():
    with pytest.warns(aimm.SamplingWarning, match="num_warmup"):
        result = aimm.sample(shifted, START, key=KEY, args=DATA, num_warmup=1)
    assert not result.ok
    assert result.status & aimm.Status.WARMUP_UNFINISHED


@pytest.mark.slow
def test_jit_and_vmap_over_keys_and_data_trace_the_density_once(capsys):
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=1)
    def logdensity(x, offset):
        return skewed.logdensity(x) + offset

    def fit(key, offset):
        return aimm.sample(
            logdensity, skewed.START, key=key, args=offset, num_draws=1000, progress=True
        )

    fit_all = jax.jit(jax.vmap(fit))
    keys, offsets = jax.random.split(KEY, 3), jnp.array([0.0, 10.0, -500.0])
    results = fit_all(keys, offsets)
    chex.assert_shape(results.draws, (3, 4, 1000, 2))
    assert results.ok.all()
    errors = (results.log_evidence - offsets - skewed.LOG_EVIDENCE) / results.log_evidence_error
    assert np.all(np.abs(errors) < ERRORS)
    assert_mean(np.exp((results.draws[2, :, :, 0] - 1) / 2), 2)
    assert capsys.readouterr().err == ""
    with pytest.raises(Exception, match="No point with positive density"):
        jax.block_until_ready(fit_all(keys, offsets.at[1].set(jnp.nan)))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"num_chains": 0}, "`num_chains` must be an integer of at least 1"),
        ({"num_draws": 10.5}, "`num_draws` must be an integer"),
        ({"num_warmup": -1}, "`num_warmup` must be"),
        ({"num_warmup": 0}, "`num_warmup` must be at least 1"),
        ({"thin": 0}, "`thin` must be"),
        ({"target_ess": -5}, "`target_ess` must be a positive number"),
        ({"target_ess": 5, "num_draws": 5}, "not both"),
        ({"method": aimm.PopulationAIMM}, "`method` must be"),
        ({"key": 0}, "`key` must be one JAX key"),
        ({"start": None}, "`start` must be"),
        ({"start": "here"}, "`start` must hold real numbers"),
        ({"start": [0.0, np.nan]}, "must be finite"),
        ({"start": {"a": 0.0}}, "structure and shapes"),
        ({"start": np.zeros(0)}, "at least one coordinate"),
        ({"start": [5.0, 0.0], "bounds": (0, 1)}, "within `bounds`"),
        ({"logdensity": 3.0}, "`logdensity` must be a function"),
        ({"logdensity": lambda x: -(x**2)}, r"shape \(2,\).*`sum`"),
        ({"logdensity": lambda x: None}, "real scalar"),
        ({"logdensity": lambda x: -np.square(x).sum()}, "black_box"),
        ({"args": 1.0}, r"logdensity\(position, args\)"),
    ],
)
def test_bad_input_is_named_before_any_sampling(settings, message):
    call = {"logdensity": skewed.logdensity, "start": skewed.START, "key": KEY} | settings
    with pytest.raises((TypeError, ValueError), match=message):
        aimm.sample(**call)


@pytest.mark.parametrize("name", ["target_ess", "checkpoint", "max_evaluations", "max_seconds"])
def test_settings_that_need_the_host_refuse_jit(name):
    with pytest.raises(ValueError, match=f"`{name}` works only outside"):
        jax.jit(lambda k: aimm.sample(skewed.logdensity, skewed.START, key=k, **{name: 1}))(KEY)


@pytest.mark.slow
def test_a_key_gives_the_same_draws_in_and_out_of_jit():
    def fit(key):
        return aimm.sample(shifted, START, key=key, args=DATA)

    outside, inside = fit(KEY), jax.jit(fit)(KEY)
    chex.assert_trees_all_equal_shapes_and_dtypes(outside, inside)
    assert outside.num_evaluations == inside.num_evaluations
    chex.assert_trees_all_close(inside.draws, outside.draws, atol=1e-6)
