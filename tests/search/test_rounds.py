"""Fits that walkers alone get wrong, and the verdict on the search itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aimm_jax as aimm
from benchmarks.problems import multimodal
from benchmarks.scoreboard import cases
from tests.checks import KEY, assert_evidence, assert_mean


def assert_found(fit, **settings):
    result = cases.run(fit, 0, **settings)
    assert_evidence(result, fit.log_evidence)
    modes, shares = fit.mode_of(np.asarray(result.draws)), fit.mode_shares
    notable = np.flatnonzero(shares > multimodal.LEAST_SHARE)
    assert_mean(modes[..., None] == notable, shares[notable])
    return result


@pytest.mark.parametrize("seed", range(3))
def test_twenty_scattered_normals(seed):
    fit = multimodal.scatter(4, 20, seed)
    search = assert_found(fit).search
    assert np.sum(fit.mode_shares > 0.01) <= int(search.num_peaks) <= 20
    assert 12 <= search.rarest_hits < search.num_starts <= search.num_evaluations


def test_walkers_alone_lose_some_of_them():
    fit = multimodal.scatter(4, 20, 1)
    result = cases.run(fit, 0, method=aimm.PopulationAIMM(search_effort=0))
    assert not cases.judge(fit, result).right and result.search.num_starts == 0


def test_a_distant_peak_whose_density_falls_faster_than_a_normal_is_no_rugged_landscape():
    def logdensity(x):
        return 100 * jnp.sum(15 - x - jnp.exp(15 - x))

    result = aimm.sample(logdensity, aimm.Normal(np.zeros(2), 2), key=KEY)
    assert result.ok and result.search.num_evaluations < 40_000


def test_more_effort_makes_more_starts():
    fit, method = multimodal.scatter(4, 20, 0), aimm.PopulationAIMM(search_effort=3)
    assert (
        assert_found(fit, method=method).search.num_starts > 2 * assert_found(fit).search.num_starts
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tones1", "tones2", "spike20", "scatter16x6"])
def test_a_family_of_fits(name):
    for seed in range(2):
        assert assert_found(multimodal.FAMILIES[name](seed)).num_evaluations < 10**6


@pytest.mark.slow
@pytest.mark.long
def test_the_search_runs_under_vmap():
    fits = [multimodal.scatter(4, 20, seed) for seed in range(2)]
    data = jax.tree.map(lambda *x: np.stack(x), *(fit.args for fit in fits))
    results = jax.vmap(
        lambda args: aimm.sample(fits[0].logdensity, fits[0].start, key=KEY, args=args)
    )(data)
    for i, fit in enumerate(fits):
        assert results.ok[i] and multimodal.is_right(
            fit, results.draws[i], float(results.log_evidence[i])
        )


@pytest.mark.slow
def test_a_target_without_a_gradient_is_searched():
    fit = multimodal.scatter(4, 20, 1)

    def opaque(x):
        return jax.lax.while_loop(jnp.isnan, lambda _: fit.logdensity(x, fit.args), jnp.nan * x[0])

    result = aimm.sample(opaque, fit.start, key=KEY)
    assert multimodal.is_right(fit, result.draws, float(result.log_evidence))


@pytest.mark.slow
def test_a_nan_gradient_is_named_and_done_without():
    fit = multimodal.scatter(4, 20, 1)

    def unguarded(x):
        return fit.logdensity(x, fit.args) + jnp.sum(jnp.where(x > 50, jnp.sqrt(x - 50), 0))

    result = aimm.sample(unguarded, fit.start, key=KEY)
    assert multimodal.is_right(fit, result.draws, float(result.log_evidence))
    assert "gradient was NaN" in result.summary()


def test_a_search_that_ends_while_modes_turn_up_is_flagged():
    fit = multimodal.scatter(4, 20, 1)
    result = cases.run(fit, 0, method=aimm.PopulationAIMM(search_effort=1e-3))
    assert result.status & aimm.Status.SEARCH_UNFINISHED and "search_effort" in result.message


@pytest.mark.slow
def test_more_modes_than_components_are_flagged():
    """None of the 81 modes holds 2%, but those that find no slot hold a fifth together."""

    def lattice(x):
        return jnp.sum(
            jax.nn.logsumexp(-50 * (x[:, None] - 3 * jnp.arange(-1.0, 2)[None]) ** 2, axis=1)
        )

    with pytest.warns(aimm.SamplingWarning, match="capacity"):
        result = aimm.sample(lattice, aimm.Normal(np.zeros(4), 3), key=KEY)
    assert result.status & aimm.Status.MODE_LOST and result.search.num_peaks == 81
