"""Each kind of prior, at the level of its map: no sampler runs here."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import AffineTransform, ExpTransform
from scipy import special, stats

import aimm_jax as aimm
from aimm_jax._adapters.likelihood.scipy_priors import searches_for_quantiles


class Ramp(stats.rv_continuous):
    """A user's own family, which has a density and no quantile function."""

    def _pdf(self, x):
        return (1 + 2 * x) / 2


class Doubled(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value) + np.log(2)


def moved(base, *steps):
    return dist.TransformedDistribution(base, list(steps))


def chart(prior, **options):
    return aimm.from_likelihood(lambda p: 0.0, {"x": prior}, **options).constrain


def placed(prior, z, **options):
    """At each z: the value, the log densities of z and of the value, and the map's Jacobian."""

    def one(chart, z):
        def value(z):
            found = chart.place({"x": z})[1]
            return found.value["x"], found

        slope, found = jax.jacfwd(value, has_aux=True)(z)
        return found.value["x"], found.log_base, found.log_prior, slope

    return map(np.asarray, jax.jit(jax.vmap(one, (None, 0)))(chart(prior, **options), z))


Z = np.array([-9, -5.5, -4.9, -2, -0.3, 0.5, 1.5, 4.9, 5.5, 9])
SCIPY = {
    "norm": stats.norm(3, 0.1),
    "uniform": stats.uniform(0, 7),
    "lognorm": stats.lognorm(0.7, scale=3),
    "loguniform": stats.loguniform(0.01, 50),
    "shifted": stats.lognorm(0.7, 2, 3),
    "gamma": stats.gamma(0.5, scale=3),
    "cauchy": stats.cauchy(1, 2),
    "truncnorm": stats.truncnorm(-1, 30, 2, 3),
    "own": Ramp(a=0, b=1)(),
}


@pytest.mark.parametrize("prior", SCIPY.values(), ids=SCIPY)
def test_scipy_values_are_quantiles_and_the_tails_keep_the_density(prior):
    x, log_base, log_prior, slope = placed(prior, Z)
    low, high = prior.support()
    middle, clear = np.abs(Z) < 5, np.minimum(x - low, high - x) > 1e-7 * np.abs(x)
    assert np.all((low < x) & (x < high))
    np.testing.assert_allclose(prior.cdf(x[middle]), special.ndtr(Z[middle]), rtol=1e-5)
    np.testing.assert_allclose(log_prior, prior.logpdf(x), atol=1e-9)
    np.testing.assert_allclose((log_base - log_prior)[clear], np.log(slope[clear]), atol=1e-3)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="SciPy has these from 1.16")
def test_scipy_random_variables_serve_too():
    x, *_ = placed(stats.truncate(stats.Normal(mu=1, sigma=2), lb=0), Z[2:-2])
    np.testing.assert_allclose(x, stats.truncnorm.ppf(special.ndtr(Z[2:-2]), -0.5, 99, 1, 2), 1e-6)
    with pytest.raises(TypeError, match="continuous"):
        chart(stats.Binomial(n=5, p=0.3))


def test_scipy_still_has_the_hook_that_shows_a_search_for_quantiles():
    assert hasattr(stats.rv_continuous, "_ppf"), "SciPy has moved what scipy_priors.py reads"
    assert searches_for_quantiles(Ramp) and not searches_for_quantiles(type(stats.gamma))


def test_a_transformed_prior_has_a_mass_of_one_and_stays_off_its_wall(lenient):
    z = np.linspace(-40, 8, 4801)
    x, log_base, *_ = placed(moved(dist.HalfNormal(1.0), AffineTransform(1.0, 1.0)), z)
    assert np.all(x > 1) and np.trapezoid(np.exp(log_base), z) == pytest.approx(1)


def test_von_mises_has_one_turn():
    x, *_ = placed(stats.vonmises(2, loc=1), np.array([-500.0, 0, 500]))
    np.testing.assert_allclose(x, [1 - np.pi, 1, 1 + np.pi], atol=1e-9)


def test_a_tail_goes_on_where_quantiles_end(float32):
    x, log_base, _, slope = placed(stats.expon(), np.float32([1000.0]))
    assert x > 5000 and log_base == pytest.approx(np.log(slope) - x, rel=1e-5)


def test_a_gap_in_the_support_stays_empty():
    prior = stats.rv_histogram(([1, 0, 2], [0.0, 1, 2, 3]), density=True)
    x, *_ = placed(prior, np.linspace(-7, 7, 1001))
    assert np.all(prior.pdf(x) > 0)


SHAPE = np.array([[2, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 4]])
ALPHA = np.array([0.7, 2, 3, 1.5])
VECTORS = {
    "gammas": (stats.gamma([1, 2, 3], scale=2), None),
    "normal": (stats.multivariate_normal([1, 2, 3], SHAPE), None),
    "t": (stats.multivariate_t([1, 2, 3], SHAPE, df=3), None),
    "dirichlet": (stats.dirichlet(ALPHA), None),
    "numpyro dirichlet": (lambda: dist.Dirichlet(ALPHA), stats.dirichlet(ALPHA)),
    "numpyro half-normals": (lambda: dist.HalfNormal(2.0).expand([3]), stats.halfnorm(0, 2)),
    "numpyro shifted": (
        lambda: moved(dist.HalfNormal(1.0), AffineTransform(1.0, 1.0)).expand([3]),
        stats.halfnorm(1),
    ),
    "numpyro mirrored": (
        lambda: moved(dist.Exponential(np.ones(3)).to_event(1), AffineTransform(2.0, -3.0)),
        stats.weibull_max(1, 2, 3),
    ),
    "numpyro chained": (
        lambda: moved(dist.Uniform(0.0, np.ones(3)), AffineTransform(0.0, 2.0), ExpTransform()),
        stats.loguniform(1, np.exp(2)),
    ),
    "numpyro uniforms": (lambda: dist.Uniform(0.0, ALPHA[:3]), stats.uniform(0, ALPHA[:3])),
}


@pytest.mark.parametrize(("prior", "twin"), VECTORS.values(), ids=VECTORS)
def test_a_vector_has_its_density_and_the_jacobian_of_its_map(prior, twin, lenient):
    z = np.random.default_rng(0).normal(0, 1.5, (5, 3))
    x, log_base, log_prior, jacobian = placed(prior() if twin else prior, z)
    expected = np.array([np.sum((twin or prior).logpdf(point)) for point in x])
    np.testing.assert_allclose(log_prior, expected, atol=1e-8)
    np.testing.assert_allclose(
        log_base, expected + np.linalg.slogdet(jacobian[:, :3])[1], atol=1e-4
    )


@pytest.mark.parametrize(
    "prior",
    [
        lambda: stats.uniform(0.1, 0.6),
        lambda: stats.beta(0.1, 0.1),
        lambda: stats.lognorm(5),
        lambda: dist.Gamma(0.5, 1.0),
    ],
)
def test_rounding_never_reaches_a_wall(prior, float32, lenient):
    prior = prior()
    x, *_ = placed(prior, np.float32([-1e6, -40, -4, 4, 40, 1e6]))
    low, high = (0, np.inf) if isinstance(prior, dist.Distribution) else prior.support()
    assert np.all((low < x.astype(float)) & (x.astype(float) < high))


@pytest.mark.parametrize("prior", [lambda: stats.beta(2, 3), lambda: dist.Beta(2.0, 3.0)])
def test_a_periodic_prior_is_a_density_on_the_circle(prior, lenient):
    x, log_base, _, slope = placed(prior(), np.linspace(0.01, 0.99, 7), periodic=["x"])
    np.testing.assert_allclose(log_base, stats.beta.logpdf(x, 2, 3) + np.log(slope), atol=1e-4)


def test_a_prior_on_the_host_has_a_hessian_inside_enable_x64(float32):
    with jax.enable_x64(True):
        model = aimm.from_likelihood(lambda p: -jnp.square(p["x"]), {"x": stats.logistic(0, 3)})
        curvature = jax.jit(jax.hessian(model.logdensity))({"x": np.zeros(())})["x"]["x"]
    assert curvature.dtype == np.float64
    assert float(curvature) == pytest.approx(-1 - 2 * (12 * stats.norm.pdf(0)) ** 2, rel=1e-6)


@pytest.mark.parametrize(
    ("prior", "error", "words"),
    [
        (lambda: stats.poisson(3), TypeError, "'x' must be .* continuous"),
        (lambda: dist.Bernoulli(0.5), TypeError, "'x' must be .* continuous"),
        (lambda: stats.gamma, TypeError, "with its parameters given"),
        (lambda: "wide", TypeError, "'x' must be a number"),
        (lambda: stats.norm(0, -1), ValueError, "'x' .* not valid"),
        (lambda: dist.Normal().mask(False), ValueError, "'x' .* not normalised"),
        (lambda: moved(dist.Normal().mask(False), ExpTransform()), ValueError, "not normalised"),
        (lambda: Doubled(), ValueError, "'x' .* not the normalised density of its `sample`"),
        (lambda: Ramp(a=0, b=2)(), ValueError, "'x' .* whose integral is 3,"),
        (lambda: 3.0, ValueError, "at least one distribution"),
    ],
)
def test_a_prior_that_cannot_serve_is_named(prior, error, words, lenient):
    with pytest.raises(error, match=words):
        chart(prior())


@pytest.mark.parametrize(
    ("periodic", "words"), [(["x"], "must lie on an interval"), (["y"], r"among \['x'\]")]
)
def test_periodic_needs_a_known_name_and_an_interval(periodic, words):
    with pytest.raises(ValueError, match=words):
        chart(stats.norm(), periodic=periodic)
