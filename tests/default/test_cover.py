"""The proposal. The density is not evaluated far from the start without evidence of mass there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import special, stats

import aimm_jax as aimm
from aimm_jax._base.random import fast_key
from aimm_jax._default.cover import pool
from aimm_jax._default.draw import make_offer
from aimm_jax._moves.independence import Points
from aimm_jax._proposal.mixture import Mixture
from benchmarks.corpus import numpyro_models
from tests.checks import ERRORS, KEY, assert_evidence, assert_mean, target_of


@pytest.mark.parametrize(("held", "proposed"), [(4000, 4000), (64, 8000)])
def test_draws_of_the_target_and_of_the_proposal_pool_into_a_sample_of_the_target(held, proposed):
    """The target is e^7 N(1, 1), and the proposal N(0, 1.5²)."""
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(1, 1, held), rng.normal(0, 1.5, proposed))
    log_weights = 7 + stats.norm.logpdf(x, 1) - stats.norm.logpdf(x, 0, 1.5)
    log_shares, log_evidence = pool(log_weights[:held], log_weights[held:])
    weights = special.softmax(log_shares)
    noise = ERRORS * np.linalg.norm(weights)
    assert abs(weights @ x - 1) < noise and abs(log_evidence - 7) < noise


def test_only_the_start_is_held_to_a_box_and_the_weights_stay_unbiased():
    """The start has heavy tails, and the mixture lies far outside its box."""
    target = target_of(lambda x: -((x - 9) ** 2) / 2, aimm.StudentT(1.0, 0.0, 1.0))
    mixture = Mixture.empty(1, 1, 12).insert(0, jnp.full(1, 9.0), jnp.eye(1), 0.0)
    chains, wanted = Points.blank((1, 1), 1), np.ones(50_000, bool)
    offer = make_offer(fast_key(KEY), target, mixture, chains, wanted, np.zeros(1))[1]
    points = offer.points
    alive = np.asarray(points.position[points.log_target > -np.inf])
    assert -4 < alive.min() < -3 and alive.max() > 12
    weights = np.exp(offer.log_weights(chains)[1])
    assert_mean(weights.reshape(4, -1), np.sqrt(2 * np.pi))


@pytest.mark.parametrize("effort", [1, 0])
def test_code_that_raises_far_from_its_prior_is_never_called_there(effort):
    """The second coordinate is as wide as the start, so heavy-tailed proposals would go far."""

    def fragile(x):
        assert np.abs(x).max() < 12
        return -(((x[:, 0] - 1) / 0.1) ** 2) / 2 - x[:, 1] ** 2 / 2

    box, method = (
        aimm.black_box(fragile, vectorized=True),
        aimm.PopulationAIMM(search_effort=effort),
    )
    result = aimm.sample(box, aimm.Normal(np.zeros(2), 1), key=KEY, method=method)
    assert_evidence(result, np.log(0.2 * np.pi))


@pytest.mark.slow
@pytest.mark.long
def test_an_epidemic_whose_solver_turns_stiff_far_from_the_prior(lenient):
    model = numpyro_models.epidemic()
    result = aimm.sample(aimm.from_numpyro(model), key=KEY, num_draws=1000)

    def log_joint(logs):
        rates = dict(zip(("contact", "recovery"), jnp.exp(logs), strict=True))
        return log_density(model, (), {"solve": numpyro_models.runge_kutta}, rates)[0] + logs.sum()

    steps, spacing = np.linspace(-0.5, 0.5, 101, retstep=True)
    grid = np.log([1.5, 0.4]) + np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    log_masses = np.asarray(jax.jit(jax.vmap(log_joint))(grid)) + 2 * np.log(spacing)
    assert_evidence(result, special.logsumexp(log_masses))
    draws = np.stack([result.draws["contact"], result.draws["recovery"]], axis=-1)
    assert_mean(draws, special.softmax(log_masses) @ np.exp(grid))
