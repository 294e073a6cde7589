"""A skewed, shifted and scaled target with exact draws, and a frozen mixture that fits it badly."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import aimm_jax as aimm
from aimm_jax._base.staging import replace
from aimm_jax._paper.adaptation import Adaptation

# x0 = 1 + 2 log G for G ~ Gamma(2), and x1 given x0 is N(x0 / 2 - 2, 0.7²).
START = aimm.Normal(np.array([0.0, -1.0]), 3.0)
LOG_EVIDENCE = np.log(2 * 0.7 * np.sqrt(2 * np.pi))
# The chance that one test of a right kernel fails.
LEVEL = 1e-4


def logdensity(x):
    u = (x[0] - 1) / 2
    return 2 * u - jnp.exp(u) - 0.5 * ((x[1] - x[0] / 2 + 2) / 0.7) ** 2


def exact_draws(size):
    rng = np.random.default_rng(0)
    first = 1 + 2 * np.log(rng.gamma(2, size=size))
    return np.stack([first, rng.normal(first / 2 - 2, 0.7)], axis=-1)


def p_value(draws):
    """Of the hypothesis that these are independent draws of the target."""
    x0, x1 = np.asarray(draws).reshape(-1, 2).T
    first = stats.kstest(np.exp((x0 - 1) / 2), stats.gamma(2).cdf)
    second = stats.kstest((x1 - x0 / 2 + 2) / 0.7, stats.norm.cdf)
    return 2 * min(first.pvalue, second.pvalue)


def frozen(method, num_chains=1):
    """Two components beside the target, for a method with `adapt_until=0`."""
    adaptation = Adaptation.empty(method, 2, num_chains)
    mixture = adaptation.mixture.insert(
        0, jnp.array([3.0, 0.0]), jnp.array([[1.0, 0.0], [0.6, 0.5]]), 0.0
    ).insert(1, jnp.array([0.0, -2.5]), jnp.array([[1.5, 0.0], [-0.3, 1.0]]), -1.0)
    return jax.device_put(replace(adaptation, mixture=mixture, start_share=np.float64(0.3)))
