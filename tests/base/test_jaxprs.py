import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import aimm_jax as aimm
from aimm_jax._base import jaxprs
from tests.checks import KEY, assert_evidence, assert_moments

ROOTS = np.random.default_rng(0).normal(size=(5, 61, 8, 8))
MATRICES = ROOTS @ ROOTS.swapaxes(2, 3) + np.eye(8)


@jax.jit
def factorised(matrices):
    def one(matrix):
        root = jnp.linalg.cholesky(matrix)
        return jnp.sum(jnp.log(jnp.diag(root))) + jnp.linalg.solve(matrix, root).sum()

    return jax.lax.map(jax.vmap(jax.value_and_grad(one)), matrices), jnp.linalg.qr(matrices)[1]


def test_batches_that_could_hold_every_thread_are_made_in_pieces(monkeypatch):
    def may_wait():
        return jaxprs.may_wait(jax.make_jaxpr(lambda x: jaxprs.unsplit(factorised, x))(MATRICES))

    monkeypatch.setattr(jaxprs, "num_cores", lambda: 1000)
    assert may_wait()
    monkeypatch.setattr(jaxprs, "num_cores", lambda: 2)
    assert not may_wait()
    found = jax.tree.leaves(jaxprs.unsplit(factorised, MATRICES))
    for ours, plain in zip(found, jax.tree.leaves(factorised(MATRICES[:1, :8])), strict=True):
        np.testing.assert_allclose(ours[:1, :8], plain, atol=1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
def test_a_prior_on_correlation_matrices_gives_an_answer():
    model = aimm.from_numpyro(lambda: numpyro.sample("matrix", dist.LKJ(8, 1.0)))
    result = aimm.sample(model, key=KEY)
    assert_evidence(result, 0)
    assert_moments(result.draws["matrix"][..., 0, 1:], 0, 1 / 3)
