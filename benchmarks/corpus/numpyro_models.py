"""NumPyro models on simulated data. Each function returns a model with its arguments bound."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.experimental.ode import odeint
from jaxtyping import Array
from numpyro import deterministic, factor, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS
from numpyro.infer.reparam import LocScaleReparam
from scipy import integrate, special

Bound = partial[None]


def robust_regression() -> Bound:
    """Student t noise, and a predictor far from zero."""
    rng = np.random.default_rng(1)
    x = rng.normal(100, 15, 120)

    def model(x: Array, y: Array) -> None:
        mean = sample("a", dist.Normal(0, 100)) + sample("b", dist.Normal(0, 10)) * x
        df, scale = sample("df", dist.Gamma(2, 0.1)), sample("scale", dist.HalfCauchy(10))
        with plate("row", len(y)):
            sample("y", dist.StudentT(df, mean, scale), obs=y)

    return partial(model, x, 26 + 0.6 * x + 12 * rng.standard_t(4, 120))


def missing_outcomes() -> Bound:
    """Logistic regression with outcomes missing by `obs_mask`."""
    rng = np.random.default_rng(2)
    x = rng.normal(size=(80, 2))
    y = rng.binomial(1, special.expit(0.4 + x @ [1.0, -0.7]))

    def model(x: Array, y: Array, seen: Array) -> None:
        slopes = sample("slopes", dist.Normal(0, 2).expand([2]).to_event(1))
        logits = sample("a", dist.Normal(0, 2)) + x @ slopes
        with plate("row", len(y)):
            summed = {"enumerate": "parallel"}
            sample("y", dist.Bernoulli(logits=logits), obs=y, obs_mask=seen, infer=summed)

    return partial(model, x, y, np.arange(80) % 16 != 0)


def overdispersed_counts() -> Bound:
    """Zero-inflated negative binomial regression with an exposure."""
    rng = np.random.default_rng(3)
    x, exposure = rng.normal(size=150), rng.uniform(1, 5, 150)
    rate = exposure * np.exp(0.8 + 0.5 * x) * rng.gamma(3, 1 / 3, 150)

    def model(x: Array, exposure: Array, y: Array) -> None:
        log_rate = sample("a", dist.Normal(0, 2)) + sample("b", dist.Normal()) * x
        counts = dist.NegativeBinomial2(
            exposure * jnp.exp(log_rate), sample("k", dist.Gamma(2, 0.5))
        )
        gate = sample("gate", dist.Beta(1, 3))
        with plate("row", len(y)):
            sample("y", dist.ZeroInflatedDistribution(counts, gate=gate), obs=y)

    return partial(model, x, exposure, rng.poisson(rate) * (rng.random(150) > 0.25))


def varying_intercepts() -> Bound:
    """Eight groups, decentred by `reparam`."""
    rng = np.random.default_rng(4)
    group, x = rng.integers(8, size=64), rng.normal(size=64)
    y = rng.normal(1, 0.5, 8)[group] - 0.6 * x + rng.normal(size=64)

    def model(group: Array, x: Array, y: Array) -> None:
        mean, spread = sample("mean", dist.Normal(0, 5)), sample("spread", dist.HalfNormal(1))
        with plate("group", 8), handlers.reparam(config={"a": LocScaleReparam(0)}):
            a = sample("a", dist.Normal(mean, spread))
        fitted = a[group] + sample("b", dist.Normal(0, 2)) * x
        noise = sample("noise", dist.Exponential())
        with plate("row", len(y)):
            sample("y", dist.Normal(fitted, noise), obs=y)

    return partial(model, group, x, y)


def partial_pooling() -> Bound:
    """Binomial rates from a beta distribution with a heavy-tailed concentration."""
    rng = np.random.default_rng(5)
    trials = rng.integers(30, 90, 10)

    def model(trials: Array, hits: Array) -> None:
        mean, size = sample("mean", dist.Uniform()), sample("size", dist.Pareto(1, 1.5))
        with plate("player", len(hits)):
            rate = sample("rate", dist.Beta(mean * size, (1 - mean) * size))
            sample("hits", dist.Binomial(trials, rate), obs=hits)

    return partial(model, trials, rng.binomial(trials, rng.beta(3, 6, 10)))


def correlated_outcomes() -> Bound:
    """A covariance from scales and an LKJ factor."""
    rng = np.random.default_rng(6)
    covariance = [[1, 1.2, -0.1], [1.2, 4, 0.3], [-0.1, 0.3, 0.25]]

    def model(y: Array) -> None:
        with plate("outcome", 3):
            mean, sd = sample("mean", dist.Normal(0, 5)), sample("sd", dist.HalfNormal(3))
        root = sd[:, None] * sample("root", dist.LKJCholesky(3, 2.0))
        with plate("row", len(y)):
            sample("y", dist.MultivariateNormal(mean, scale_tril=root), obs=y)

    return partial(model, rng.multivariate_normal([1, -2, 0], covariance, 60))


def censored_survival() -> Bound:
    """Weibull times, censored on the right through a mask and a factor."""
    rng = np.random.default_rng(7)
    treated = np.arange(90) % 2
    time = np.exp(2 + 0.5 * treated) * rng.weibull(1.5, 90)

    def model(treated: Array, time: Array, died: Array) -> None:
        scale = jnp.exp(sample("a", dist.Normal(0, 3)) + sample("b", dist.Normal()) * treated)
        shape = sample("shape", dist.LogNormal(0, 0.5))
        with plate("patient", len(time)):
            sample("time", dist.Weibull(scale, shape).mask(died), obs=time)
            factor("alive", jnp.where(died, 0, -((time / scale) ** shape)))

    return partial(model, treated, np.minimum(time, 12), time < 12)


def truncated_regression() -> Bound:
    """Only the rows with a positive outcome were kept."""
    rng = np.random.default_rng(8)
    x = rng.normal(size=150)
    y = 0.8 + 0.7 * x + rng.normal(size=150)

    def model(x: Array, y: Array) -> None:
        mean = sample("a", dist.Normal(0, 2)) + sample("b", dist.Normal(0, 2)) * x
        noise = sample("noise", dist.LogNormal(0, 0.5))
        with plate("row", len(y)):
            sample("y", dist.TruncatedNormal(mean, noise, low=0.0), obs=y)

    return partial(model, x[y > 0], y[y > 0])


def ordinal_regression() -> Bound:
    """Four grades, with a flat prior on the ordered cut points."""
    rng = np.random.default_rng(9)
    x = rng.normal(size=120)

    def model(x: Array, y: Array) -> None:
        cuts = sample("cuts", dist.ImproperUniform(dist.constraints.ordered_vector, (), (3,)))
        b = sample("b", dist.Normal(0, 2))
        with plate("row", len(y)):
            sample("y", dist.OrderedLogistic(b * x, cuts), obs=y)

    return partial(model, x, np.digitize(1.2 * x + rng.logistic(size=120), [-1.5, 0, 1]))


def normal_mixture() -> Bound:
    """Two exchangeable components, with each row's label enumerated."""
    rng = np.random.default_rng(10)
    y = np.concatenate([rng.normal(-2, 0.7, 30), rng.normal(2, 1.1, 60)])

    def model(y: Array) -> None:
        weights = sample("weights", dist.Dirichlet(jnp.full(2, 2.0)))
        with plate("component", 2):
            mean, sd = sample("mean", dist.Normal(0, 4)), sample("sd", dist.LogNormal(0, 0.5))
        with plate("row", len(y)):
            z = sample("z", dist.Categorical(weights), infer={"enumerate": "parallel"})
            sample("y", dist.Normal(mean[z], sd[z]), obs=y)

    return partial(model, y)


def missing_predictor() -> Bound:
    """Five values are imputed by a masked site, and scored with the rest."""
    rng = np.random.default_rng(11)
    age = rng.normal(40, 10, 60)
    y = 2 + 0.3 * (age - 40) + rng.normal(0, 2, 60)
    age[::12] = np.nan

    def model(age: Array, gaps: Array, y: Array) -> None:
        ages = dist.Normal(
            sample("mean", dist.Normal(40, 20)), sample("sd", dist.LogNormal(2, 0.5))
        )
        age = jnp.asarray(age).at[gaps].set(sample("imputed", ages.expand([len(gaps)]).mask(False)))
        fitted = sample("a", dist.Normal(0, 5)) + sample("b", dist.Normal()) * (age - 40)
        noise = sample("noise", dist.HalfNormal(5))
        with plate("row", len(y)):
            sample("age", ages, obs=age)
            sample("y", dist.Normal(fitted, noise), obs=y)

    return partial(model, age, np.flatnonzero(np.isnan(age)), y)


def autoregression() -> Bound:
    """An AR(2) series, by `scan` and `condition`."""
    rng = np.random.default_rng(12)
    y = np.zeros(120)
    for t in range(2, 120):
        y[t] = 1 + 0.6 * y[t - 1] - 0.3 * y[t - 2] + 0.5 * rng.normal()

    def model(y: Array) -> None:
        level, noise = sample("level", dist.Normal(0, 2)), sample("noise", dist.HalfNormal())
        lags = sample("lags", dist.Normal().expand([2]).to_event(1))

        def step(past: tuple[Array, Array], _: None) -> tuple[Any, None]:
            now = sample("y", dist.Normal(level + lags[0] * past[0] + lags[1] * past[1], noise))
            return (now, past[0]), None

        with handlers.condition(data={"y": jnp.asarray(y[2:])}):
            scan(step, (y[1], y[0]), None, length=len(y) - 2)

    return partial(model, y)


def hidden_markov() -> Bound:
    """Counts from a quiet and a busy state, which are enumerated inside `scan`."""
    rng = np.random.default_rng(13)
    state = np.cumsum(rng.random(48) < 0.2) % 2

    def model(y: Array) -> None:
        moves = sample("moves", dist.Dirichlet(2 * jnp.eye(2) + 1).to_event(1))
        quiet = sample("quiet", dist.Gamma(2, 1))
        rates = deterministic(
            "rates", jnp.stack([quiet, quiet + sample("gap", dist.Gamma(4, 0.5))])
        )

        def step(z: Array, y: Array) -> tuple[Any, None]:
            z = sample("z", dist.Categorical(moves[z]), infer={"enumerate": "parallel"})
            sample("y", dist.Poisson(rates[z]), obs=y)
            return z, None

        scan(step, 0, y)

    return partial(model, rng.poisson(2 + 8 * state))


def gaussian_process() -> Bound:
    """A squared exponential kernel, with the function integrated out."""
    rng = np.random.default_rng(14)
    x = np.linspace(-2, 2, 24)

    def model(x: Array, y: Array) -> None:
        size, length, noise = (
            sample(n, dist.LogNormal(-0.5, 1)) for n in ("size", "length", "noise")
        )
        kernel = size**2 * jnp.exp(-0.5 * ((x[:, None] - x) / length) ** 2)
        covariance = kernel + (noise**2 + 1e-4) * jnp.eye(len(x))
        sample("y", dist.MultivariateNormal(jnp.zeros(len(x)), covariance), obs=y)

    return partial(model, x, np.sin(2 * x) + 0.3 * x + rng.normal(0, 0.2, 24))


def runge_kutta(slopes: Callable[..., Any], first: Any, times: Array, *args: Any) -> Array:
    """`odeint` by fixed fourth-order steps, eight between two times."""

    def slope(state: Array) -> Array:
        return jnp.stack(slopes(state, None, *args))

    def step(state: Array, h: Array) -> tuple[Array, Array]:
        a = slope(state)
        b = slope(state + h / 2 * a)
        c = slope(state + h / 2 * b)
        return state + h / 6 * (a + 2 * b + 2 * c + slope(state + h * c)), state

    steps = jnp.append(jnp.repeat(jnp.diff(times) / 8, 8), 0)
    return jax.lax.scan(step, jnp.stack(first), steps)[1][::8].T


def epidemic() -> Bound:
    """The SIR equations by an adaptive solver, which turn stiff far from the prior."""
    days, first = np.arange(13.0), np.array([0.99, 0.01])

    def slopes(shares: Any, _: Any, contact: Any, recovery: Any) -> tuple[Any, Any]:
        infections = contact * shares[0] * shares[1]
        return -infections, infections - recovery * shares[1]

    def model(y: Array, solve: Callable[..., Any] = odeint) -> None:
        rates = sample("contact", dist.LogNormal(0, 1)), sample("recovery", dist.LogNormal(-1, 1))
        path = solve(slopes, tuple(jnp.asarray(first)), jnp.asarray(days), *rates)
        with plate("day", len(y)):
            sample("y", dist.Normal(path[1][1:], 0.02), obs=y)

    infected = integrate.odeint(slopes, first, days, (1.5, 0.4))[1:, 1]
    return partial(model, infected + np.random.default_rng(15).normal(0, 0.02, 12))


MODELS: dict[str, Callable[[], Bound]] = {
    build.__name__: build
    for build in (
        robust_regression,
        missing_outcomes,
        overdispersed_counts,
        varying_intercepts,
        partial_pooling,
        correlated_outcomes,
        censored_survival,
        truncated_regression,
        ordinal_regression,
        normal_mixture,
        missing_predictor,
        autoregression,
        hidden_markov,
        gaussian_process,
        epidemic,
    )
}
EXCHANGEABLE = {"normal_mixture": ("mean", "sd", "weights")}
QUICK = ("missing_outcomes",)


def reference(model: Bound, seed: int) -> dict[str, np.ndarray]:
    """Four chains of NUTS. Vectorised, they compile once."""
    # Through an adaptive solver NUTS takes many minutes, so it gets fixed steps.
    if "solve" in inspect.signature(model.func).parameters:
        model = partial(model, solve=runge_kutta)
    kernel = NUTS(model.func, target_accept_prob=0.9)
    settings = {"num_warmup": 700, "num_samples": 2000, "num_chains": 4}
    mcmc = MCMC(kernel, chain_method="vectorized", progress_bar=False, **settings)

    # One program, where NumPyro would set up its chains an operation at a time.
    @jax.jit
    def run(key: Array) -> dict[str, Array]:
        mcmc.run(key, *model.args, **model.keywords)
        return mcmc.get_samples(group_by_chain=True) | mcmc.get_extra_fields(group_by_chain=True)

    return jax.tree.map(np.asarray, run(jax.random.key(seed)))
