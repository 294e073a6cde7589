"""The forms that a prior transform takes, at the level of its map: no sampler runs here."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import aimm_jax as aimm

Z = np.array([[-1.0, 0.5], [2.0, -3.0]])
EXPECTED = np.column_stack([4 * special.ndtr(Z[:, 0]) - 1, 3 * Z[:, 1]])


def in_place(u):
    u[0] = 4 * u[0] - 1
    u[1] = stats.norm.ppf(u[1], 0, 3)
    return u


def returns_nothing(u):
    in_place(u)


def branches(u):
    return (4 * float(u[0]) - 1, 3 * special.ndtri(u[1]) if u[1] > 0 else 0)


def only_batches(u):
    return np.column_stack([4 * u[:, 0] - 1, 3 * special.ndtri(u[:, 1])])


def in_jax(u):
    return [4 * u[0] - 1, 3 * jax.scipy.special.ndtri(u[1])]


def model(transform, loglik=jnp.sum, **options):
    return aimm.from_likelihood(loglik, prior_transform=transform, dimension=2, **options)


@pytest.mark.parametrize("transform", [in_place, returns_nothing, branches, only_batches, in_jax])
def test_every_form_gives_the_parameters_and_keeps_the_gradient(transform):
    found = model(transform)
    both = jax.jit(jax.vmap(lambda z: (found.constrain(z), jax.grad(found.logdensity)(z))))
    draws, gradients = both(Z)
    np.testing.assert_allclose(draws, EXPECTED, rtol=1e-9)
    slopes = np.column_stack([4 * stats.norm.pdf(Z[:, 0]), np.full(2, 3)])
    np.testing.assert_allclose(gradients, slopes - Z, atol=1e-4)


@pytest.mark.parametrize(
    "transform", [np.sort, lambda u: np.asarray(u) / np.sum(u), lambda u: np.cumsum(np.array(u))]
)
def test_a_transform_that_would_mix_up_a_batch_gets_single_points(transform):
    expected = [transform(u) for u in special.ndtr(Z)]
    np.testing.assert_allclose(jax.vmap(model(transform).constrain)(Z), expected)


def test_a_write_through_a_view_is_not_lost():
    def transform(u):
        rest = u[1:]
        rest *= 10
        return u

    draws = jax.vmap(model(transform).constrain)(Z)
    np.testing.assert_allclose(draws, special.ndtr(Z) * [1, 10])


@pytest.mark.parametrize("rare", [0.5, 0.1])
def test_a_random_transform_is_refused(rare):
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="two values for one point"):
        model(lambda u: u + 10 * (rng.random() < rare))


def test_a_model_may_be_made_from_traced_values(lenient):
    def draws(scale):
        cube = model(lambda u: scale * u).constrain(jnp.zeros(2))
        prior = {"x": dist.HalfNormal(scale), "y": scale}
        return cube, aimm.from_likelihood(jnp.sum, prior).constrain({"x": jnp.zeros(())})

    cube, named = jax.jit(jax.vmap(draws))(np.array([1.0, 6.0]))
    np.testing.assert_allclose(cube, [[0.5, 0.5], [3, 3]])
    np.testing.assert_allclose(named["x"] / named["y"], stats.halfnorm.median(), rtol=0.15)


def test_a_dict_reaches_the_likelihood_in_its_own_order():
    def loglik(p):
        second, first = p.values()
        return second - 10 * first

    found = model(lambda u: dict(zip("ba", in_place(u), strict=True)), loglik)
    expected = EXPECTED[0] @ [1, -10] + stats.norm.logpdf(Z[0]).sum()
    assert float(found.logdensity(jnp.asarray(Z[0]))) == pytest.approx(expected)


@pytest.mark.parametrize("periodic", [[1], (1,), np.array([1]), [False, True]])
def test_periodic_takes_indices_or_flags(periodic):
    assert model(in_place, periodic=periodic).periodic.tolist() == [False, True]


def angles(u, xp=np):
    """Of these only the first two have a period: the rest have no cut, or no fixed walls."""
    turn = 2 * np.pi * u[0]
    found = {"turn": turn, "pair": xp.stack([u[1], 1 - 3 * u[0]])}
    found["count"] = xp.floor(4 * u[0])
    return found | {"sine": xp.sin(turn), "shifted": turn + u[1], "open": xp.log(u[0])}


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_parameter_wraps_if_it_runs_between_two_walls_with_a_periodic_coordinate(xp):
    pair, turn = model(lambda u: angles(u, xp), periodic=[0]).labels.supports
    assert (pair[0], pair[3], turn[0], turn[3]) == ("pair", (False, True), "turn", (True,))
    np.testing.assert_allclose(pair[1:3], [[-np.inf, -2], [np.inf, 1]])
    np.testing.assert_allclose(turn[1:3], [[0], [2 * np.pi]], atol=1e-12)


def test_under_jit_a_parameter_wraps_unless_its_walls_are_traced():
    def supports(period):
        return model(lambda u: period * u, periodic=[0]).labels.supports

    assert jax.jit(lambda: len(supports(3.0)))() == 1
    assert jax.jit(lambda period: len(supports(period)))(3.0) == 0
    assert not jax.vmap(lambda period: len(supports(period)))(jnp.ones(2)).any()


def test_no_periodic_coordinate_leaves_no_bounds():
    assert model(in_place, periodic=[]).bounds is None


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"prior_transform": in_place}, ValueError, "needs `dimension`"),
        ({"prior_transform": in_place, "dimension": 1}, IndexError, "called at u ="),
        ({"prior_transform": in_place, "dimension": 2, "periodic": [2]}, ValueError, "under 2"),
        ({"prior_transform": lambda u: np.full(2, np.nan), "dimension": 2}, ValueError, "finite"),
        ({"prior_transform": in_place, "prior": {}}, TypeError, "either"),
        ({"prior": in_place}, TypeError, "goes in `prior_transform`"),
        ({}, TypeError, "either"),
    ],
)
def test_a_wrong_call_names_its_cause(options, error, words):
    with pytest.raises(error, match=words):
        aimm.from_likelihood(jnp.sum, **options)
