"""The density is not evaluated far from the start without evidence of mass there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import special

import aimm_jax as aimm
from aimm_jax._problem.reach import Reach
from benchmarks.corpus import numpyro_models
from tests.checks import KEY, assert_evidence, assert_mean


def test_the_box_grows_around_counted_points_alone():
    points = np.array([[0.0, 0.0], [1.0, 10.0], [1e6, 0.0], [np.nan, 0.0]])
    reach = Reach.empty(2).around(points, np.array([True, True, False, True]))
    np.testing.assert_allclose([reach.low, reach.high], [[-0.1, -1], [1.1, 11]])
    np.testing.assert_array_equal(reach.contains(points), [True, True, False, False])
    np.testing.assert_array_equal(reach.around(points, np.zeros(4, bool)).high, reach.high)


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
