import warnings

import jax
import numpy as np
import pytest
from scipy import signal

from aimm_jax._diagnostics.convergence import bulk_ess, convergence

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz as az

FIELDS = ("rhat", "ess_bulk", "ess_tail", "mcse_mean", "mcse_sd")
jitted = jax.jit(convergence)


@pytest.fixture(autouse=True)
def without_numba(monkeypatch):
    """ArviZ 0.23's Numba path is slow to compile, and its `mcse` fails on NumPy 2.4."""
    if hasattr(az, "Numba"):
        monkeypatch.setattr(az.Numba, "numba_flag", False)


def table(result):
    return np.stack([getattr(result, field) for field in FIELDS], axis=-1)


def chains(num_chains, num_draws):
    """Coordinates that each take a different path through the estimators."""
    rng = np.random.default_rng(0)

    def series(correlation):
        return signal.lfilter([1], [1, -correlation], rng.normal(size=(num_chains, num_draws)))

    moved = rng.random((num_chains, num_draws)) < 0.3
    last_move = np.maximum.accumulate(moved * np.arange(num_draws), axis=1)
    chain = np.arange(num_chains)[:, None]
    coordinates = [
        3 + 2 * series(0),
        np.exp(series(0.7)),
        series(0.93),
        series(0.995),
        series(-0.6),
        np.take_along_axis(series(0), last_move, axis=1),
        np.round(series(0.5)),
        series(0.2) + chain,
        series(0.2) * (1 + chain),
        series(0.3) ** 15,
    ]
    return np.stack(coordinates, axis=-1)


def reference(x):
    # ArviZ interpolates between tied draws, and rounding then decides which side they fall on.
    tails = [(x <= np.quantile(x, p)).astype(float) for p in (0.05, 0.95)]
    return [
        az.rhat(x) if len(x) > 1 else np.nan,
        az.ess(x, method="bulk"),
        min(az.ess(tail, method="mean") for tail in tails),
        np.squeeze(az.mcse(x, method="mean")),
        np.squeeze(az.mcse(x, method="sd")),
    ]


def references(draws):
    return np.array([reference(x) for x in np.moveaxis(draws, -1, 0)], dtype=float)


@pytest.mark.parametrize("shape", [(4, 1000), (3, 501), (2, 50), (4, 11)])
def test_numpy_matches_arviz(shape):
    draws = chains(*shape)
    expected = references(draws)
    np.testing.assert_allclose(table(convergence(draws)), expected, rtol=1e-4)
    np.testing.assert_allclose(bulk_ess(draws), expected[:, 1], rtol=1e-4)


def test_tail_ess_is_arviz_own_where_there_are_no_ties():
    draws = chains(4, 1000)[..., :5]
    expected = [az.ess(x, method="tail", prob=(0.05, 0.95)) for x in np.moveaxis(draws, -1, 0)]
    np.testing.assert_allclose(convergence(draws).ess_tail, expected, rtol=1e-4)


def test_jit_and_vmap_match_arviz():
    draws = chains(3, 501)
    both = np.stack([draws, -2 * draws[:, ::-1]])
    result = jax.jit(jax.vmap(convergence))(both)
    np.testing.assert_allclose(table(result), [references(x) for x in both], rtol=1e-9)


def test_one_chain_is_compared_with_itself():
    draws = chains(1, 2000)
    np.testing.assert_allclose(
        table(convergence(draws))[:, 1:], references(draws)[:, 1:], rtol=1e-4
    )
    assert convergence(draws).rhat[0] < 1.01
    assert convergence(draws + np.linspace(0, 10, 2000)[:, None]).rhat[0] > 1.1


@pytest.mark.parametrize("function", [convergence, jitted])
def test_float32_at_awkward_scales(function, float32):
    x = chains(4, 500)[..., 2]
    draws = np.stack([1000 + 0.01 * x, 1e-8 * x, 1e8 * x, 1e-20 * x, 1e20 * x], -1).astype("f")
    exact = draws.astype(float) - np.median(draws.astype(float), axis=(0, 1))
    scale = 2 ** np.round(np.log2(exact.std(axis=(0, 1))))
    expected = references(exact / scale)
    expected[:, 3:] *= scale[:, None]
    result = table(function(draws))
    assert result.dtype == np.float32
    np.testing.assert_allclose(result, expected, rtol=1e-3)


@pytest.mark.parametrize("function", [convergence, jitted])
def test_degenerate_coordinates_do_not_touch_the_others(function, float32):
    draws = chains(4, 500)[..., :5].astype("f")
    healthy = table(function(draws))[0]
    draws[..., 1] = 7
    draws[0, 3, 2] = np.nan
    draws[0, 3, 3] = np.inf
    draws[..., 4] = np.arange(4)[:, None]
    result = table(function(draws))
    np.testing.assert_array_equal(result[0], healthy)
    assert np.isnan(result[1:4]).all()
    assert result[4, 0] > 100 and result[4, 1] < 8


def test_too_few_draws_give_nan():
    assert np.isnan(table(convergence(chains(4, 3)))).all()
    assert np.isnan(jax.jit(bulk_ess)(chains(4, 3))).all()
    assert np.isfinite(table(convergence(chains(4, 4)))[0]).all()


def test_concrete_draws_stay_in_numpy():
    result = convergence(jax.device_put(chains(2, 50)))
    assert all(type(leaf) is np.ndarray for leaf in jax.tree.leaves(result))


def test_wrong_axes_are_named():
    with pytest.raises(ValueError, match=r"\(chain, draw, n\)"):
        convergence(np.zeros((4, 100)))
