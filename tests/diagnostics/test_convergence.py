import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, special, stats

import aimm_jax as aimm
from aimm_jax._diagnostics.convergence import bulk_ess, circular_convergence, convergence
from aimm_jax._target.model import Labels
from tests.checks import ERRORS, KEY
from tests.result.made import make_result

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


def hours(seed, kappa, size=(4, 1000, 1)):
    """Around midnight, on the cut."""
    return np.random.default_rng(seed).vonmises(0, kappa, size) * 12 / np.pi % 24


@pytest.mark.parametrize("run", [lambda f: f, jax.jit])
def test_the_diagnostics_ignore_the_cut_and_leave_other_columns_alone(run):
    x, periods = np.float32(hours(0, 20, (4, 1000, 2))), np.float32([24, 0])
    found = run(circular_convergence)(x, periods)
    expected = convergence(np.stack([(x[..., 0] + 12) % 24, x[..., 1]], axis=2))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=0.01), found, expected)
    assert found.mcse_mean.dtype == np.float32


@pytest.mark.parametrize("kappa", [0.3, 20])
def test_the_error_of_the_circular_mean_is_its_scatter(kappa):
    x = hours(0, kappa, (4, 1000, 200))
    means = stats.circmean(x, 12, -12, axis=(0, 1))
    misses = means / circular_convergence(x, np.full(200, 24.0)).mcse_mean
    assert abs(np.mean(misses**2) - 1) < ERRORS * np.sqrt(2 / 200)


def row(result, name):
    line = next(x for x in result.summary().splitlines() if x.startswith(name))
    return [float(cell.replace(",", "")) for cell in line.split()[1:]]


def test_an_angle_of_a_model_has_circular_estimates_which_a_transform_keeps():
    x = (hours(0, 5)[..., 0] + 1) % 24
    labels = Labels(links=(), supports=(("t", (0.0,), (24.0,), (True,)),))
    result = make_result({"t": x}, labels=labels)
    low, high = np.quantile((x + 11) % 24 - 11, [0.05, 0.95]) % 24
    new = result.transform(lambda draw: draw | {"plain": draw["t"] + 1})
    for one in result, new:
        mean, sd, first, _, last = row(one, "t")[:5]
        expected = stats.circmean(x, 24), stats.circstd(x, 24), low, high
        np.testing.assert_allclose([mean, sd, first, last], expected, atol=0.005)
    assert row(new, "plain")[0] == pytest.approx(x.mean() + 1, abs=0.005)
    assert new.mcse_mean["t"] < new.mcse_mean["plain"] / 3


def test_a_run_on_the_cut_has_its_circular_mean_and_its_ess():
    def logdensity(p):
        return 10 * jnp.cos(p["t"]) - p["z"] ** 2 / 2

    walls = {"a": 1.0, "t": 0.0}, {"a": 1.0, "t": 2 * np.pi}
    start = aimm.Normal({"a": 1.0, "t": 3.0, "z": 0.0}, 2.0)
    options = {"bounds": walls, "periodic": {"t": True}, "target_ess": 3000}
    result = aimm.sample(logdensity, start, key=KEY, **options)
    mean, sd = row(result, "t")[:2]
    exact = np.sqrt(-2 * np.log(special.i1(10) / special.i0(10)))
    assert result.ok and result.ess["t"] >= 3000 and result.mcse_mean["t"] < exact / 50
    assert min(mean, 2 * np.pi - mean) < ERRORS * result.mcse_mean["t"]
    assert abs(sd - exact) < ERRORS * result.mcse_sd["t"]
