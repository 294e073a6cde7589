import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import aimm_jax as aimm
from aimm_jax._diagnostics.circular import circular_convergence
from aimm_jax._diagnostics.convergence import convergence
from aimm_jax._target.model import Labels
from tests.checks import ERRORS, KEY
from tests.result.made import make_result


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
