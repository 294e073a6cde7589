import jax
import numpy as np
import pytest
from scipy import stats

from benchmarks.problems import hierarchical
from tests.checks import ERRORS


@pytest.mark.parametrize(
    "make",
    [
        lambda: hierarchical.groups(3),
        lambda: hierarchical.race(2),
        lambda: hierarchical.log_gamma(4),
    ],
)
def test_importance_sampling_confirms_the_evidence_and_the_means(make):
    problem = make()
    proposal = stats.multivariate_t(problem.mean, np.diag(problem.sd**2), df=4, seed=0)
    x = proposal.rvs(200_000)
    log_target = np.asarray(jax.jit(jax.vmap(problem.logdensity))(x))
    weights = np.nan_to_num(np.exp(log_target - proposal.logpdf(x) - problem.log_evidence))
    terms = np.column_stack([weights - 1, weights[:, None] * (x - problem.mean)])
    assert np.all(np.abs(terms.mean(axis=0)) < ERRORS * stats.sem(terms))


def test_centring_changes_neither_the_evidence_nor_the_hyperparameters():
    plain, centred = hierarchical.groups(3), hierarchical.groups(3, centred=True)
    x = np.random.default_rng(0).normal(size=6)
    moved = np.append(x[:3], x[0] + np.exp(x[1]) * x[3:])
    assert centred.logdensity(moved) + 3 * x[1] == pytest.approx(float(plain.logdensity(x)))
    assert centred.log_evidence == pytest.approx(plain.log_evidence)
    np.testing.assert_allclose(centred.sd[:3], plain.sd[:3])
