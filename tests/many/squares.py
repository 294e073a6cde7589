"""Data about the square of a parameter: a set may have two modes, and a grid gives the truth."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import aimm_jax as aimm
from tests.checks import KEY, assert_evidence, assert_mean

START = aimm.Normal(0.5, 2.0)
SETTINGS = {"method": aimm.PopulationAIMM(num_walkers=256, capacity=8), "num_draws": 2000}
SETS = [mean + np.linspace(-1, 1, 5) for mean in (4.0, 0.3, 2.0, 7.0, 1.0)]
# No position has any density under these data.
VOID = np.full(5, np.nan)


def logdensity(x, y):
    return -((x - 0.5) ** 2 + jnp.sum((y - x**2) ** 2)) / 2


def fit(sets=SETS, density=logdensity, **options):
    return aimm.sample_many(density, START, **{"key": KEY, "args": sets} | SETTINGS | options)


def assert_right(result, y, constant=0.0):
    x, step = np.linspace(-6, 6, 4801, retstep=True)
    heights = -((x - 0.5) ** 2 + np.sum((y[:, None] - x**2) ** 2, 0)) / 2
    assert_evidence(result, special.logsumexp(heights) + np.log(step) + constant)
    (draws,) = jax.tree.leaves(result.draws)
    assert_mean(draws, x @ special.softmax(heights))


def log_constant(y):
    """What normalising the prior and the likelihood adds."""
    return (1 + len(y)) * stats.norm.logpdf(0)


def on_four_devices():
    mesh = jax.make_mesh((4,), ("sets",))
    with jax.set_mesh(mesh):
        fits = fit(mesh=mesh)
    for result, y in zip(fits, SETS, strict=True):
        assert_right(result, y)
    programs = [x.hlo_modules()[0].to_string() for x in mesh.devices[0].client.live_executables()]
    sharded = [text for text in programs if "num_partitions=4" in text]
    assert len(sharded) > 10
    assert not [text for text in sharded if "all-reduce" in text or "all-gather" in text]
