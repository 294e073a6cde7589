"""Any flow at all must be invertible, with the right Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aimm_jax._base.staging import replace
from aimm_jax._proposal.coefficients import Coefficients
from aimm_jax._proposal.curved import Curved, TriangularMap
from aimm_jax._proposal.mixture import Mixture, propose
from tests.checks import ERRORS, KEY

forward, inverse = jax.jit(TriangularMap.forward), jax.jit(TriangularMap.inverse)
jacobians = jax.jit(jax.vmap(jax.jacrev(lambda w, z: w.forward(z[None])[0][0], 1), (None, 0)))


def random_flow(d, seed):
    rng = np.random.default_rng(seed)
    initial = replace(
        TriangularMap.identity(d),
        centre=rng.normal(0, 3, d),
        unit=rng.lognormal(0, 1, d),
        order=rng.permutation(d).astype(np.int32),
        factor=np.eye(d) + np.tril(rng.normal(0, 0.2, (d, d))),
    )
    trained = jax.tree.map(lambda x: rng.normal(0, 0.3, x.shape), Coefficients.zeros(d))
    return jax.jit(Coefficients.applied_to)(replace(trained, weights=trained.weights / 10), initial)


@pytest.mark.parametrize("d", [1, 3, 10])
def test_the_inverse_undoes_it_and_the_jacobian_is_the_derivatives(d):
    for seed in range(10):
        flow, z = random_flow(d, seed), np.random.default_rng(seed).normal(0, 1.3, (32, d))
        x, log_jacobian = forward(flow, z)
        back, same = inverse(flow, x)
        np.testing.assert_allclose(back, z, atol=1e-6)
        np.testing.assert_allclose(same, log_jacobian, atol=1e-6)
        exact = np.linalg.slogdet(jacobians(flow, z))[1]
        np.testing.assert_allclose(exact, log_jacobian, atol=1e-6)


@pytest.mark.parametrize("has_others", [False, True])
@pytest.mark.parametrize("has_jacobian", [True, False])
def test_a_mixture_with_a_curved_component_has_the_density_of_its_draws(has_jacobian, has_others):
    """The mean of p / Q over draws of Q is one, for any density p that Q covers."""
    flow = random_flow(3, 0)
    plain = Mixture.empty(2, 3, df=16).insert(0, flow.centre, jnp.diag(flow.unit), 0.0)
    curved = Curved(flow, jnp.array(0.7))
    if has_others:
        others = [replace(random_flow(3, seed), centre=flow.centre) for seed in (1, 2)]
        others = jax.tree.map(lambda *x: np.stack(x), *others)
        curved = replace(curved, others=others, log_weights=np.array([2.0, 1.0, -np.inf]))
    mixture = replace(plain, curved=curved)
    draws = np.asarray(jax.jit(Mixture.sample, static_argnums=2)(mixture, KEY, 50_000))
    log_proposal = np.asarray(mixture.log_prob(draws))
    if not has_jacobian:
        log_proposal = log_proposal + inverse(flow, draws)[1]
    low, high = np.quantile(draws, [0.2, 0.8], axis=0)
    inside = np.all((draws > low) & (draws < high), axis=1)
    weights = np.where(inside, np.exp(-log_proposal) / np.prod(high - low), 0)
    error = weights.std() / np.sqrt(len(weights))
    assert (abs(weights.mean() - 1) < ERRORS * error) == has_jacobian


def test_a_curved_component_with_no_share_changes_no_draw():
    plain = Mixture.empty(2, 3, df=16).insert(0, jnp.ones(3), jnp.eye(3), 0.0)
    idle = replace(plain, curved=Curved(random_flow(3, 0), jnp.zeros(())))
    sample = jax.jit(lambda mixture: mixture.sample(KEY, 100))
    np.testing.assert_allclose(sample(idle), sample(plain), rtol=1e-12)


def test_a_draw_that_rounding_spoils_biases_no_weight():
    """The flow's scale is lost beside its centre, so none of its draws comes back through it."""
    lost = replace(TriangularMap.identity(3), centre=np.full(3, 1e9), unit=np.full(3, 1e-12))
    plain = Mixture.empty(2, 3, df=16).insert(0, jnp.zeros(3), jnp.eye(3), 0.0)
    plain = plain.insert(1, jnp.full(3, 20.0), jnp.eye(3), 0.0)
    mixture = replace(plain, curved=Curved(lost, jnp.array(0.3)))
    draws = np.asarray(jax.jit(propose, static_argnums=2)(mixture, KEY, 50_000))
    is_near = np.abs(draws[:, 0]) < 100
    weights = np.where(is_near, np.exp(plain.log_prob(draws) - mixture.log_prob(draws)), 0)
    assert abs(weights.mean() - 1) < ERRORS * weights.std() / np.sqrt(len(weights))

    first = np.asarray(jax.jit(Mixture.sample, static_argnums=2)(mixture, KEY, 50_000))[:, 0]
    assert np.isfinite(first).all()
    first = first[first < 100]
    assert abs(np.mean(first < 10) - 0.5) < ERRORS * 0.5 / np.sqrt(len(first))
