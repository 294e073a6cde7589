"""Each model, on synthetic data, against its Stan program restated in SciPy."""

import itertools
import json

import jax
import numpy as np
import pytest
from scipy import integrate
from scipy.stats import beta, cauchy, gamma, lognorm, norm, poisson

from benchmarks import problems
from benchmarks.problems import posteriordb

rng = np.random.default_rng(0)
Y, X, POSITIVE = rng.normal(1, 2, 6), rng.normal(size=(6, 2)), rng.uniform(1, 3, (6, 2))
TIMES, COUNTS = np.array([0.5, 1, 2, 2.5, 3, 4]), rng.poisson(5, 6)
SIZES, GROUP, AGES = rng.uniform(1, 3, (5, 6)), np.array([0, 1, 1, 0, 1, 0]), [1, 2, 3, 4, 2, 3]


def eight_schools(p):
    theta, mu, tau = p[:-2], p[-2], p[-1]
    prior = norm.logpdf(theta, mu, tau).sum() + norm.logpdf(mu, 0, 5) + cauchy.logpdf(tau, 0, 5)
    return prior + norm.logpdf(Y, theta, POSITIVE[:, 0]).sum()


def kidscore(p):
    return cauchy.logpdf(p[2], 0, 2.5) + norm.logpdf(Y, p[0] + p[1] * X[:, 0], p[2]).sum()


def sblrc(p):
    return norm.logpdf(p, 0, 10).sum() + norm.logpdf(Y, X @ p[:2], p[2]).sum()


def autoregression(p):
    means = [p[0] + p[1] * Y[t - 1] + p[2] * Y[t - 2] for t in range(2, 6)]
    prior = norm.logpdf(p[:3], 0, 10).sum() + cauchy.logpdf(p[3], 0, 2.5)
    return prior + norm.logpdf(Y[2:], means, p[3]).sum()


def garch11(p):
    sigma = [0.5]
    for y in Y[:-1]:
        sigma.append(np.sqrt(p[1] + p[2] * (y - p[0]) ** 2 + p[3] * sigma[-1] ** 2))
    return norm.logpdf(Y, p[0], sigma).sum()


def gauss_mix(p):
    density = p[4] * norm.pdf(Y, p[0], p[2]) + (1 - p[4]) * norm.pdf(Y, p[1], p[3])
    return norm.logpdf(p[:4], 0, 2).sum() + beta.logpdf(p[4], 5, 5) + np.log(density).sum()


def lotka_volterra(p):
    def slope(z, t):
        return [(p[0] - p[1] * z[1]) * z[0], (p[3] * z[0] - p[2]) * z[1]]

    path = integrate.odeint(slope, p[4:6], np.r_[0, TIMES], rtol=1e-10)
    return (
        norm.logpdf(p[:4], [1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05]).sum()
        + lognorm.logpdf(p[4:], 1, scale=[10, 10, np.exp(-1), np.exp(-1)]).sum()
        + lognorm.logpdf(np.vstack([[3, 4], POSITIVE]), p[6:], scale=path).sum()
    )


def gaussian_process(p):
    distances = np.subtract.outer(4 * TIMES, 4 * TIMES)
    factor = np.linalg.cholesky(
        p[1] ** 2 * np.exp(-0.5 * (distances / p[0]) ** 2) + 1e-10 * np.eye(6)
    )
    latent = norm.logpdf(np.linalg.solve(factor, p[2:])).sum() - np.log(np.diag(factor)).sum()
    prior = gamma.logpdf(p[0], 25, scale=1 / 4) + norm.logpdf(p[1], 0, 2) + latent
    return prior + poisson.logpmf(COUNTS, np.exp(p[2:])).sum()


def arma11(p):
    errors = [Y[0] - p[0] - p[1] * p[0]]
    for t in range(1, 6):
        errors.append(Y[t] - p[0] - p[1] * Y[t - 1] - p[2] * errors[-1])
    prior = norm.logpdf(p[:3], 0, [10, 2, 2]).sum() + cauchy.logpdf(p[3], 0, 2.5)
    return prior + norm.logpdf(errors, 0, p[3]).sum()


def earn_height(p):
    return norm.logpdf(SIZES[0], p[0] + p[1] * SIZES[1], p[2]).sum()


def logearn(p):
    mean = p[0] + p[1] * SIZES[1] + p[2] * GROUP + p[3] * SIZES[1] * GROUP
    return norm.logpdf(np.log(SIZES[0]), mean, p[4]).sum()


def mesquite(p):
    mean = p[0] + p[1:6] @ np.log(SIZES) + p[6] * GROUP
    return norm.logpdf(np.log(POSITIVE[:, 0]), mean, p[7]).sum()


def nes(p):
    by_age = np.r_[np.nan, 0, p[3:6]][AGES]
    return norm.logpdf(Y, p[0] + p[1:3] @ SIZES[:2] + by_age + p[6:9] @ SIZES[2:], p[9]).sum()


def kilpisjarvi(p):
    prior = norm.logpdf(p[:2], [9, 0.5], [100, 0.3]).sum()
    return prior + norm.logpdf(Y, p[0] + p[1] * TIMES, p[2]).sum()


def hidden_markov(p):
    transition = np.array([[p[0], 1 - p[0]], [p[1], 1 - p[1]]])
    paths = np.array(list(itertools.product([0, 1], repeat=6)))
    moves = transition[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    likelihood = moves @ norm.pdf(Y, p[2:][paths]).prod(axis=1)
    return norm.logpdf(p[2:], [3, 10]).sum() + np.log(likelihood)


EARNINGS = {"earn": SIZES[0], "height": SIZES[1], "male": GROUP}
BUSHES = zip(["diam1", "diam2", "canopy_height", "total_height", "density"], SIZES, strict=True)
VOTERS = zip(["real_ideo", "race_adj", "educ1", "gender", "income"], SIZES, strict=True)
TREND_PRIOR = {"pmualpha": 9, "psalpha": 100, "pmubeta": 0.5, "psbeta": 0.3}
CASES = {
    "eight_schools": (eight_schools, {"y": Y, "sigma": POSITIVE[:, 0]}),
    "kidscore": (kidscore, {"kid_score": Y, "mom_iq": X[:, 0]}),
    "sblrc": (sblrc, {"y": Y, "X": X}),
    "arK": (autoregression, {"K": 2, "y": Y}),
    "garch11": (garch11, {"y": Y, "sigma1": 0.5}),
    "gauss_mix": (gauss_mix, {"y": Y}),
    "lotka_volterra": (lotka_volterra, {"ts": TIMES, "y_init": [3, 4], "y": POSITIVE}),
    "gp": (gaussian_process, {"x": 4 * TIMES, "k": COUNTS}),
    "arma11": (arma11, {"y": Y}),
    "earn_height": (earn_height, EARNINGS),
    "logearn": (logearn, EARNINGS),
    "mesquite": (mesquite, dict(BUSHES, weight=POSITIVE[:, 0], group=GROUP)),
    "nes": (nes, dict(VOTERS, partyid7=Y, age_discrete=AGES)),
    "kilpisjarvi": (kilpisjarvi, {"x": TIMES, "y": Y, **TREND_PRIOR}),
    "hmm": (hidden_markov, {"y": Y}),
}


@pytest.mark.parametrize("name", posteriordb.MODELS)
def test_density_is_the_stan_program_with_its_jacobian(name):
    program, data = CASES[name]
    model = posteriordb.MODELS[name][0](data)
    points = np.random.default_rng(1).normal(model.start.loc, 0.4, (6, model.dimension))

    def everything(x):
        return model.logdensity(x), model.constrain(x), jax.jacfwd(model.constrain)(x)

    found, parameters, jacobians = map(np.asarray, jax.jit(jax.vmap(everything))(points))
    assert parameters.shape[1] == len(model.names)
    constants = found - [program(p) for p in parameters] - np.linalg.slogdet(jacobians)[1]
    # The ODE's fixed steps are the only approximation.
    assert np.ptp(constants) < (1e-4 * np.ptp(found) if name == "lotka_volterra" else 1e-8)


def test_a_folder_gives_a_problem_judged_on_the_reference_parameters(tmp_path):
    reference = {"sigma": (2, 1), "beta[1]": (0, 1), "beta[2]": (5, 4)}
    contents = {
        "data": {"kid_score": list(Y), "mom_iq": list(X[:, 0])},
        "reference": {name: {"mean": mean, "sd": sd} for name, (mean, sd) in reference.items()},
    }
    (tmp_path / "kidiq-kidscore_momiq.json").write_text(json.dumps(contents))
    draws = np.array([[[-1, 1, np.log(1)], [1, 5, np.log(3)]]])
    found = problems.errors(problems.get("kidscore", tmp_path), draws)
    assert (found.mean, found.sd) == pytest.approx((0.5, 0.5))
