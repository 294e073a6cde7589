"""Fifteen posteriors of posteriordb (github.com/stan-dev/posteriordb, BSD-3), written in JAX.

Each model is built from its Stan data and lives on the unconstrained scale, Jacobian included and
constants dropped. The data and the reference summaries are read from a folder that the caller
names: one JSON file a posterior, with `data`, and `reference` giving each parameter's mean and sd.

The models from `arma11` on are written as most users write theirs, with `jax.scipy.stats` and the
exponential of a log scale. Far from the posterior they overflow, and a sampler must bear that.
"""

import dataclasses
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import cauchy, norm
from jaxtyping import Array, ArrayLike, Float
from scipy import stats

import aimm_jax as aimm

Data = dict[str, Any]

# Fourth-order steps between two observations. Near the posterior, doubling them moves the log
# density by under 0.001.
RUNGE_KUTTA_STEPS = 8


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """`constrain` maps one position to the parameters in `names`, which the reference reports."""

    logdensity: Callable[[Float[Array, " d"]], Float[Array, ""]]
    constrain: Callable[[Float[Array, " d"]], Float[Array, " parameters"]]
    names: tuple[str, ...]
    start: aimm.Normal

    @property
    def dimension(self) -> int:
        return len(self.start.loc)


def _vague(dimension: int) -> aimm.Normal:
    return aimm.Normal(np.zeros(dimension), 2.0)


def _indexed(name: str, size: int) -> tuple[str, ...]:
    return tuple(f"{name}[{i + 1}]" for i in range(size))


def _like(values: Any, x: Array) -> Array:
    return jnp.asarray(np.asarray(values, x.dtype))


def _normal(residual: Array, scale: ArrayLike) -> Float[Array, ""]:
    """Normal log densities whose scale is a constant."""
    return -0.5 * jnp.sum((residual / scale) ** 2)


def _noise(residual: Array, log_scale: Float[Array, ""]) -> Float[Array, ""]:
    """Normal log densities whose common scale is a parameter."""
    return -0.5 * jnp.sum(residual**2) * jnp.exp(-2 * log_scale) - residual.size * log_scale


def _half_cauchy(log_value: Array, scale: float) -> Array:
    return log_value - jax.nn.softplus(2 * (log_value - math.log(scale)))


def _half_normal(log_value: Array, scale: float) -> Array:
    return jnp.sum(log_value) + _normal(jnp.exp(log_value), scale)


def _log_sigmoid_slope(logit: Array) -> Array:
    return jax.nn.log_sigmoid(logit) + jax.nn.log_sigmoid(-logit)


def _product(matrix: Array, vector: Array) -> Array:
    return jnp.matmul(matrix, vector, precision=jax.lax.Precision.HIGHEST)


def _exp_last(x: Float[Array, " d"]) -> Float[Array, " d"]:
    return jnp.append(x[:-1], jnp.exp(x[-1]))


def eight_schools(data: Data) -> Model:
    """Non-centred. A position is (standardised effects, mu, log tau)."""
    size = len(data["y"])

    def constrain(x: Array) -> Array:
        return _exp_last(jnp.concatenate([x[-2] + jnp.exp(x[-1]) * x[:-2], x[-2:]]))

    def logdensity(x: Array) -> Array:
        effects = x[-2] + jnp.exp(x[-1]) * x[:-2]
        prior = _normal(x[:-2], 1.0) + _normal(x[-2], 5.0) + _half_cauchy(x[-1], 5.0)
        return prior + _normal(_like(data["y"], x) - effects, _like(data["sigma"], x))

    return Model(logdensity, constrain, (*_indexed("theta", size), "mu", "tau"), _vague(size + 2))


def kidscore(data: Data) -> Model:
    """A regression with a flat prior. A position is (intercept, slope, log sigma)."""

    def logdensity(x: Array) -> Array:
        residual = _like(data["kid_score"], x) - x[0] - x[1] * _like(data["mom_iq"], x)
        return _half_cauchy(x[2], 2.5) + _noise(residual, x[2])

    return Model(logdensity, _exp_last, (*_indexed("beta", 2), "sigma"), _vague(3))


def sblrc(data: Data) -> Model:
    """A regression on correlated predictors. A position is (beta, log sigma)."""
    size = np.shape(data["X"])[1]

    def logdensity(x: Array) -> Array:
        residual = _like(data["y"], x) - _product(_like(data["X"], x), x[:-1])
        return _normal(x[:-1], 10.0) + _half_normal(x[-1], 10.0) + _noise(residual, x[-1])

    return Model(logdensity, _exp_last, (*_indexed("beta", size), "sigma"), _vague(size + 1))


def autoregression(data: Data) -> Model:
    """An autoregression of order K. A position is (alpha, beta, log sigma)."""
    order, y = data["K"], np.asarray(data["y"])
    lagged = [y[order - lag : -lag] for lag in range(1, order + 1)]
    design = np.column_stack([np.ones(len(y) - order), *lagged])

    def logdensity(x: Array) -> Array:
        residual = _like(y[order:], x) - _product(_like(design, x), x[:-1])
        return _normal(x[:-1], 10.0) + _half_cauchy(x[-1], 2.5) + _noise(residual, x[-1])

    names = ("alpha", *_indexed("beta", order), "sigma")
    return Model(logdensity, _exp_last, names, _vague(order + 2))


def garch11(data: Data) -> Model:
    """A position is (mu, log alpha0, logit alpha1, logit of beta1 / (1 - alpha1))."""

    def parameters(x: Array) -> tuple[Array, Array, Array, Array]:
        beta1 = jax.nn.sigmoid(-x[2]) * jax.nn.sigmoid(x[3])
        return x[0], jnp.exp(x[1]), jax.nn.sigmoid(x[2]), beta1

    def logdensity(x: Array) -> Array:
        mu, alpha0, alpha1, beta1 = parameters(x)

        def step(variance: Array, y: Array) -> tuple[Array, Array]:
            return alpha0 + alpha1 * (y - mu) ** 2 + beta1 * variance, variance

        y = _like(data["y"], x)
        _, variances = jax.lax.scan(step, _like(data["sigma1"] ** 2, x), y)
        jacobian = x[1] + jnp.sum(_log_sigmoid_slope(x[2:])) + jax.nn.log_sigmoid(-x[2])
        return jacobian - 0.5 * jnp.sum((y - mu) ** 2 / variances + jnp.log(variances))

    names = ("mu", "alpha0", "alpha1", "beta1")
    return Model(logdensity, lambda x: jnp.stack(parameters(x)), names, _vague(4))


def gauss_mix(data: Data) -> Model:
    """Two ordered normals. A position is (mu1, log(mu2 - mu1), log sigmas, logit theta)."""

    def constrain(x: Array) -> Array:
        means = jnp.stack([x[0], x[0] + jnp.exp(x[1])])
        return jnp.concatenate([means, jnp.exp(x[2:4]), jax.nn.sigmoid(x[4:])])

    def logdensity(x: Array) -> Array:
        y, means = _like(data["y"], x), constrain(x)[:2]

        def component(mean: Array, log_scale: Array, logit: Array) -> Array:
            height = jax.nn.log_sigmoid(logit) - log_scale
            return height - 0.5 * jnp.exp(-2 * log_scale) * (y - mean) ** 2

        terms = jnp.logaddexp(component(means[0], x[2], x[4]), component(means[1], x[3], -x[4]))
        prior = _normal(means, 2.0) + x[1] + _half_normal(x[2:4], 2.0)
        return prior + 5 * _log_sigmoid_slope(x[4]) + jnp.sum(terms)

    names = (*_indexed("mu", 2), *_indexed("sigma", 2), "theta")
    return Model(logdensity, constrain, names, _vague(5))


def lotka_volterra(data: Data) -> Model:
    """A position is the log of (four rates, two first populations, two noise scales).

    The start is the normal with the prior's means and standard deviations on that scale.
    """
    rate_mean, rate_sd = np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05])
    log_mean = np.array([math.log(10), math.log(10), -1, -1])
    observed = np.log(np.vstack([data["y_init"], data["y"]]))
    step_sizes = np.diff(data["ts"], prepend=0) / RUNGE_KUTTA_STEPS

    def logdensity(x: Array) -> Array:
        rates = jnp.exp(x[:4])
        alpha, beta, gamma, delta = rates

        def slope(prey: Array, predators: Array) -> tuple[Array, Array]:
            return (alpha - beta * predators) * prey, (delta * prey - gamma) * predators

        def advance(state: tuple[Array, Array], h: Array) -> tuple[Any, Any]:
            def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
                u, v = state
                a = slope(u, v)
                b = slope(u + h / 2 * a[0], v + h / 2 * a[1])
                c = slope(u + h / 2 * b[0], v + h / 2 * b[1])
                d = slope(u + h * c[0], v + h * c[1])
                du, dv = (h / 6 * (a[i] + 2 * b[i] + 2 * c[i] + d[i]) for i in range(2))
                return u + du, v + dv

            state = jax.lax.fori_loop(0, RUNGE_KUTTA_STEPS, step, state)
            return state, state

        _, paths = jax.lax.scan(advance, (jnp.exp(x[4]), jnp.exp(x[5])), _like(step_sizes, x))
        total = jnp.sum(x[:4]) + _normal(rates - _like(rate_mean, x), _like(rate_sd, x))
        total += _normal(x[4:] - _like(log_mean, x), 1.0)
        for i, path in enumerate(paths):
            total += _noise(
                _like(observed[:, i], x) - jnp.append(x[4 + i], jnp.log(path)), x[6 + i]
            )
        # Far from the data the fixed steps overshoot into negative populations.
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    levels = (np.arange(2000)[:, None] + 0.5) / 2000
    log_rates = np.log(
        stats.truncnorm.ppf(levels, -rate_mean / rate_sd, np.inf, rate_mean, rate_sd)
    )
    start = aimm.Normal(np.r_[log_rates.mean(0), log_mean], np.r_[log_rates.std(0), np.ones(4)])
    names = (*_indexed("theta", 4), *_indexed("z_init", 2), *_indexed("sigma", 2))
    return Model(logdensity, jnp.exp, names, start)


def gaussian_process(data: Data) -> Model:
    """Poisson counts on a latent process. A position is (log rho, log alpha, whitened values).

    The model's jitter of 1e-10 needs float64.
    """
    size = len(data["x"])
    squared_distances = np.subtract.outer(data["x"], data["x"]) ** 2

    def latent(x: Array) -> Array:
        covariance = jnp.exp(2 * x[1] - 0.5 * _like(squared_distances, x) * jnp.exp(-2 * x[0]))
        return _product(jnp.linalg.cholesky(covariance + _like(1e-10 * np.eye(size), x)), x[2:])

    def logdensity(x: Array) -> Array:
        f = latent(x)
        prior = 25 * x[0] - 4 * jnp.exp(x[0]) + _half_normal(x[1], 2.0) + _normal(x[2:], 1.0)
        total = prior + jnp.sum(_like(data["k"], x) * f - jnp.exp(f))
        # Stan, too, rejects a point whose covariance cannot be factorised.
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def constrain(x: Array) -> Array:
        return jnp.concatenate([jnp.exp(x[:2]), latent(x)])

    return Model(logdensity, constrain, ("rho", "alpha", *_indexed("f", size)), _vague(size + 2))


def arma11(data: Data) -> Model:
    """A position is (mu, phi, theta, log sigma)."""

    def logdensity(x: Array) -> Array:
        mu, phi, theta, sigma = _exp_last(x)

        def step(last: tuple[Array, Array], y: Array) -> tuple[tuple[Array, Array], Array]:
            error = y - (mu + phi * last[0] + theta * last[1])
            return (y, error), error

        _, errors = jax.lax.scan(step, (mu, jnp.zeros_like(mu)), _like(data["y"], x))
        prior = norm.logpdf(mu, 0, 10) + norm.logpdf(phi, 0, 2) + norm.logpdf(theta, 0, 2)
        prior += cauchy.logpdf(sigma, 0, 2.5) + x[3]
        return prior + jnp.sum(norm.logpdf(errors, 0, sigma))

    return Model(logdensity, _exp_last, ("mu", "phi", "theta", "sigma"), _vague(4))


def _flat_regression(y: Any, *predictors: Any) -> Model:
    """Flat priors on all parameters. A position is (intercept, slopes, log sigma)."""
    design = np.column_stack([np.ones(len(y)), *predictors])
    size = design.shape[1]

    def logdensity(x: Array) -> Array:
        mean = _product(_like(design, x), x[:-1])
        return x[-1] + jnp.sum(norm.logpdf(_like(y, x), mean, jnp.exp(x[-1])))

    return Model(logdensity, _exp_last, (*_indexed("beta", size), "sigma"), _vague(size + 1))


def earn_height(data: Data) -> Model:
    """Earnings in dollars: the intercept is 30,000 of the start's sds away from it."""
    return _flat_regression(data["earn"], data["height"])


def logearn_interaction(data: Data) -> Model:
    height, male = np.asarray(data["height"]), np.asarray(data["male"])
    return _flat_regression(np.log(data["earn"]), height, male, height * male)


def logmesquite(data: Data) -> Model:
    sizes = ("diam1", "diam2", "canopy_height", "total_height", "density")
    return _flat_regression(
        np.log(data["weight"]), *(np.log(data[name]) for name in sizes), data["group"]
    )


def nes(data: Data) -> Model:
    ages = (np.equal(data["age_discrete"], group) for group in (2, 3, 4))
    others = (data[name] for name in ("educ1", "gender", "income"))
    return _flat_regression(data["partyid7"], data["real_ideo"], data["race_adj"], *ages, *others)


def kilpisjarvi(data: Data) -> Model:
    """A trend in years near 4,000, not centred. A position is (alpha, beta, log sigma)."""

    def logdensity(x: Array) -> Array:
        alpha, beta, sigma = _exp_last(x)
        prior = norm.logpdf(alpha, data["pmualpha"], data["psalpha"])
        prior += norm.logpdf(beta, data["pmubeta"], data["psbeta"]) + x[2]
        mean = alpha + beta * _like(data["x"], x)
        return prior + jnp.sum(norm.logpdf(_like(data["y"], x), mean, sigma))

    return Model(logdensity, _exp_last, ("alpha", "beta", "sigma"), _vague(3))


def hidden_markov(data: Data) -> Model:
    """Two states. A position is (each one's logit of going to state 1, log mu1, log(mu2 - mu1))."""

    def constrain(x: Array) -> Array:
        return jnp.concatenate([jax.nn.sigmoid(x[:2]), jnp.cumsum(jnp.exp(x[2:]))])

    def logdensity(x: Array) -> Array:
        to_first, mu = jnp.split(constrain(x), 2)
        log_transition = jnp.log(jnp.stack([to_first, 1 - to_first], axis=1))
        y = _like(data["y"], x)

        def forward(gamma: Array, y: Array) -> tuple[Array, None]:
            reached = jax.nn.logsumexp(gamma[:, None] + log_transition, axis=0)
            return reached + norm.logpdf(y, mu, 1), None

        gamma, _ = jax.lax.scan(forward, norm.logpdf(y[0], mu, 1), y[1:])
        prior = norm.logpdf(mu[0], 3, 1) + norm.logpdf(mu[1], 10, 1)
        return prior + jnp.sum(log_transition) + jnp.sum(x[2:]) + jax.nn.logsumexp(gamma)

    return Model(logdensity, constrain, ("theta1[1]", "theta2[1]", *_indexed("mu", 2)), _vague(4))


# Our name: the model, and the posterior's name in posteriordb.
MODELS: dict[str, tuple[Callable[[Data], Model], str]] = {
    "eight_schools": (eight_schools, "eight_schools-eight_schools_noncentered"),
    "kidscore": (kidscore, "kidiq-kidscore_momiq"),
    "sblrc": (sblrc, "sblrc-blr"),
    "arK": (autoregression, "arK-arK"),
    "garch11": (garch11, "garch-garch11"),
    "gauss_mix": (gauss_mix, "low_dim_gauss_mix-low_dim_gauss_mix"),
    "lotka_volterra": (lotka_volterra, "hudson_lynx_hare-lotka_volterra"),
    "gp": (gaussian_process, "gp_pois_regr-gp_pois_regr"),
    "arma11": (arma11, "arma-arma11"),
    "earn_height": (earn_height, "earnings-earn_height"),
    "logearn": (logearn_interaction, "earnings-logearn_interaction"),
    "mesquite": (logmesquite, "mesquite-logmesquite"),
    "nes": (nes, "nes2000-nes"),
    "kilpisjarvi": (kilpisjarvi, "kilpisjarvi_mod-kilpisjarvi"),
    "hmm": (hidden_markov, "hmm_example-hmm_example"),
}


def load(
    name: str, folder: str | Path
) -> tuple[Model, Float[np.ndarray, " parameters"], Float[np.ndarray, " parameters"]]:
    """The model on its real data, with the reference's mean and sd of each of its `names`."""
    build, posterior = MODELS[name]
    path = Path(folder) / f"{posterior}.json"
    if not path.is_file():
        raise FileNotFoundError(f"The problem {name} needs posteriordb's file {path}.")
    contents = json.loads(path.read_text())
    model = build(contents["data"])
    summaries = [contents["reference"][parameter] for parameter in model.names]
    return model, np.array([s["mean"] for s in summaries]), np.array([s["sd"] for s in summaries])
