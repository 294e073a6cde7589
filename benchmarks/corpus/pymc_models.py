"""PyMC models on simulated data. Each function builds one."""

import logging
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import integrate, special

ORDERED = pm.distributions.transforms.ordered


def logistic() -> pm.Model:
    """Wide priors, under which most draws saturate the link."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(150, 3))
    y = rng.binomial(1, special.expit(0.5 + x @ [1.2, -0.8, 0.0]))
    with pm.Model() as model:
        logits = pm.Normal("a", 0, 10) + pm.Data("x", x) @ pm.Normal("slopes", 0, 10, shape=3)
        pm.Bernoulli("y", logit_p=logits, observed=y)
    return model


def overdispersed_counts() -> pm.Model:
    """A negative binomial regression with an exposure."""
    rng = np.random.default_rng(2)
    x, exposure = rng.normal(size=120), rng.uniform(1, 5, 120)
    y = rng.poisson(exposure * np.exp(0.7 + 0.4 * x) * rng.gamma(3, 1 / 3, 120))
    with pm.Model() as model:
        mean = exposure * pt.exp(pm.Normal("a", 0, 3) + pm.Normal("b", 0, 2) * x)
        pm.NegativeBinomial("y", mu=mean, alpha=pm.Exponential("alpha", 0.2), observed=y)
    return model


def zero_inflated() -> pm.Model:
    rng = np.random.default_rng(3)
    x = rng.normal(size=150)
    y = rng.poisson(np.exp(1 + 0.5 * x)) * rng.binomial(1, 0.7, 150)
    with pm.Model() as model:
        mean = pt.exp(pm.Normal("a", 0, 2) + pm.Normal("b", 0, 2) * x)
        pm.ZeroInflatedPoisson("y", pm.Beta("present", 1, 1), mean, observed=y)
    return model


def varying_slopes() -> pm.Model:
    """Correlated intercepts and slopes, non-centred, under an LKJ prior."""
    rng = np.random.default_rng(4)
    group, x = np.repeat(np.arange(6), 12), rng.normal(size=72)
    lines = rng.multivariate_normal([1, 0.5], [[0.5, 0.2], [0.2, 0.3]], 6)
    y = rng.normal(lines[group, 0] + lines[group, 1] * x, 0.8)
    with pm.Model() as model:
        sds = pm.Exponential.dist(1.0, shape=2)
        factor, _, _ = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=sds)
        line = pm.Normal("mean", 0, 3, shape=2) + pm.Normal("z", shape=(6, 2)) @ factor.T
        pm.Normal("y", line[group, 0] + line[group, 1] * x, pm.HalfNormal("sd", 2), observed=y)
    return model


def pooled_rates() -> pm.Model:
    """Binomial rates drawn from one beta, centred."""
    rng = np.random.default_rng(5)
    trials = rng.integers(30, 80, 10)
    y = rng.binomial(trials, rng.beta(3, 7, 10))
    with pm.Model(coords={"unit": range(10)}) as model:
        mean, size = pm.Uniform("mean"), pm.Pareto("size", 1.5, 2)
        rates = pm.Beta("rates", mean * size, (1 - mean) * size, dims="unit")
        pm.Binomial("y", trials, rates, observed=y, dims="unit")
    return model


def group_contrasts() -> pm.Model:
    """Effects that sum to zero, and Student t noise."""
    rng = np.random.default_rng(6)
    group = np.repeat(np.arange(5), 15)
    y = 20 + np.array([-2, -1, 0, 1, 2])[group] + rng.standard_t(4, 75)
    with pm.Model() as model:
        effects = pm.ZeroSumNormal("effects", pm.HalfNormal("spread", 3), shape=5)
        mean = pm.Normal("level", 0, 50) + effects[group]
        df, scale = pm.Gamma("df", 2, 0.1), pm.HalfCauchy("scale", 2)
        pm.StudentT("y", nu=df, mu=mean, sigma=scale, observed=y)
    return model


def censored_survival() -> pm.Model:
    """Weibull lifetimes, cut short when the study ends."""
    rng = np.random.default_rng(7)
    treated = rng.binomial(1, 0.5, 100)
    y = np.minimum(np.exp(1.5 + 0.6 * treated) * rng.weibull(1.4, 100), 8)
    with pm.Model() as model:
        scale = pt.exp(pm.Normal("a", 0, 3) + pm.Normal("b", 0, 1) * treated)
        lifetime = pm.Weibull.dist(pm.LogNormal("shape", 0, 0.7), scale)
        pm.Censored("y", lifetime, lower=None, upper=8, observed=y)
    return model


def truncated_regression() -> pm.Model:
    """Only the rows with a positive outcome are recorded."""
    rng = np.random.default_rng(8)
    x = rng.normal(size=160)
    y = rng.normal(0.8 + x, 1)
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 2) + pm.Normal("b", 0, 2) * x[y > 0]
        sd = pm.TruncatedNormal("sd", 1, 1, lower=0)
        pm.TruncatedNormal("y", mean, sd, lower=0, observed=y[y > 0])
    return model


def ordinal() -> pm.Model:
    """Ordered cutpoints, each with its own centre."""
    rng = np.random.default_rng(9)
    x = rng.normal(size=150)
    y = np.digitize(rng.logistic(1.1 * x), [-1.2, 0.2, 1.5])
    with pm.Model() as model:
        cuts = pm.Normal("cuts", np.array([-1.0, 0, 1]), 2, transform=ORDERED)
        pm.OrderedLogistic("y", pm.Normal("b", 0, 3) * x, cuts, observed=y, compute_p=False)
    return model


def normal_mixture() -> pm.Model:
    """Unordered, so that it has a mode for each labelling."""
    rng = np.random.default_rng(10)
    y = np.r_[rng.normal(-3, 0.7, 40), rng.normal(2.5, 1.1, 80)]
    with pm.Model() as model:
        weights = pm.Dirichlet("weights", np.ones(2))
        mean = pm.Normal("mean", 0, 5, shape=2, initval=[-1, 1])
        pm.NormalMixture("y", weights, mean, pm.LogNormal("sd", 0, 0.7, shape=2), observed=y)
    return model


def missing_predictors() -> pm.Model:
    """A predictor is imputed from its joint density with another."""
    rng = np.random.default_rng(11)
    covariance = np.array([[1, 0.6], [0.6, 1]])
    x = rng.multivariate_normal([1, -1], covariance, 40)
    y = rng.normal(x @ [0.8, -0.5], 0.7)
    x[::10, 1] = np.nan
    with pm.Model() as model:
        whole = pm.MvNormal("x", pm.Normal("centre", 0, 3, shape=2), covariance, observed=x)
        mean = whole @ pm.Normal("slopes", 0, 2, shape=2)
        pm.Normal("y", mean, pm.HalfNormal("sd", 2), observed=y)
    return model


def change_point() -> pm.Model:
    """A discrete switch between two Poisson rates. PyMC gives it a Metropolis step."""
    rng = np.random.default_rng(12)
    year = np.arange(60)
    y = rng.poisson(np.where(year < 25, 4.0, 1.2))
    with pm.Model() as model:
        early, late = pm.Exponential("early", 0.5), pm.Exponential("late", 0.5)
        before = year < pm.DiscreteUniform("switch", 0, 59)
        pm.Poisson("y", pt.switch(before, early, late), observed=y)
    return model


def autoregression() -> pm.Model:
    rng = np.random.default_rng(13)
    y = np.zeros(120)
    for t in range(2, 120):
        y[t] = 0.3 + 0.6 * y[t - 1] - 0.25 * y[t - 2] + 0.5 * rng.normal()
    with pm.Model() as model:
        weights, sd = pm.Normal("weights", 0, 1, shape=3), pm.HalfNormal("sd", 2)
        first = pm.Normal.dist(0, 3, shape=2)
        pm.AR("y", weights, sd, constant=True, init_dist=first, observed=y)
    return model


def local_level() -> pm.Model:
    """Counts whose log rate is a random walk, centred."""
    rng = np.random.default_rng(14)
    y = rng.poisson(np.exp(3.5 + np.cumsum(rng.normal(0, 0.3, 15))))
    with pm.Model() as model:
        step, first = pm.LogNormal("step", -1, 0.5), pm.Normal.dist(3, 2)
        level = pm.GaussianRandomWalk("level", 0, step, init_dist=first, shape=15)
        pm.Poisson("y", pt.exp(level), observed=y)
    return model


def gaussian_process() -> pm.Model:
    """The function is integrated out, which leaves its three scales."""
    rng = np.random.default_rng(15)
    x = np.sort(rng.uniform(0, 10, 25))
    y = rng.normal(1.5 * np.sin(x), 0.3)
    with pm.Model() as model:
        kernel = pm.gp.cov.Matern52(1, pm.InverseGamma("length", 4, 6))
        process = pm.gp.Marginal(cov_func=pm.HalfNormal("height", 2) ** 2 * kernel)
        process.marginal_likelihood("y", x[:, None], y, sigma=pm.HalfNormal("noise", 1))
    return model


def logistic_growth() -> pm.Model:
    """A differential equation, solved by the midpoint rule in a `scan`."""
    rng = np.random.default_rng(16)
    times, step = np.arange(1.0, 13), 0.5
    truth = integrate.odeint(lambda n, _: 0.7 * n * (1 - n / 8), 0.3, np.r_[0, times])[1:, 0]

    def advance(log_size: Any, rate: Any, capacity: Any) -> Any:
        half = log_size + step / 2 * rate * (1 - pt.exp(log_size) / capacity)
        return log_size + step * rate * (1 - pt.exp(half) / capacity)

    with pm.Model() as model:
        known = [pm.LogNormal("rate", -0.5, 0.5), pm.LogNormal("capacity", 2, 0.7)]
        first = pm.Normal("log_first", -1, 1)
        path = scan(advance, first, known, round(times[-1] / step))
        y = truth * rng.lognormal(0, 0.1, len(times))
        pm.LogNormal("y", path[1::2], pm.HalfNormal("noise", 0.5), observed=y)
    return model


def scan(function: Callable[..., Any], first: Any, known: list[Any], steps: int) -> Any:
    """PyTensor is in the midst of dropping the updates that `scan` returns beside its outputs."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        found = pytensor.scan(function, outputs_info=[first], non_sequences=known, n_steps=steps)
    return found[0] if isinstance(found, tuple) else found


MODELS: dict[str, Callable[[], pm.Model]] = {
    build.__name__: build
    for build in (
        logistic,
        overdispersed_counts,
        zero_inflated,
        varying_slopes,
        pooled_rates,
        group_contrasts,
        censored_survival,
        truncated_regression,
        ordinal,
        normal_mixture,
        missing_predictors,
        change_point,
        autoregression,
        local_level,
        gaussian_process,
        logistic_growth,
    )
}
EXCHANGEABLE = {"normal_mixture": ("mean", "sd", "weights")}
QUICK = ("truncated_regression",)


def reference(model: pm.Model, seed: int) -> dict[str, np.ndarray]:
    """Two chains of PyMC's own NUTS, one after the other."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    data = pm.sample(
        2500 if model.discrete_value_vars else 1500,
        tune=500,
        chains=2,
        cores=1,
        nuts={"target_accept": 0.9},
        nuts_sampler="pymc",
        random_seed=seed,
        progressbar=False,
        compute_convergence_checks=False,
        model=model,
    )
    draws = {variable.name: data.posterior[variable.name].values for variable in model.free_RVs}
    return draws | {"diverging": data.sample_stats["diverging"].values}
