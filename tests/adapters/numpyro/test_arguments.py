import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import plate, sample
from scipy.stats import norm

import aimm_jax as aimm
from tests.checks import KEY, assert_moments, target_of

pytestmark = pytest.mark.usefixtures("lenient")

Y = np.array([0.3, 1.1, 2.4])


def test_arrays_whose_values_set_sizes_are_compiled_in():
    def model(group, y):
        with plate("group", len(np.unique(group))):
            mu = sample("mu", dist.Normal())
        sample("y", dist.Normal(mu[group]), obs=y)

    def program(y):
        return jax.tree.structure(aimm.from_numpyro(model, group, y).args)

    group = np.array([0, 1, 1])
    first = program(Y)
    assert first == program(Y + 1)
    group[1] = 0
    assert first != program(Y)


def test_dates_are_centred_before_they_are_rounded(float32):
    def model(time):
        sample("y", dist.Normal(sample("x", dist.Normal())), obs=time - time[0])

    model = aimm.from_numpyro(model, 1.7e9 + Y)
    found = jax.jit(model.logdensity)({"x": jnp.zeros(())}, model.args)
    np.testing.assert_allclose(found, norm.logpdf([0, *(Y - Y[0])]).sum(), rtol=1e-5)


@dataclasses.dataclass
class Holder:
    y: np.ndarray


@pytest.mark.parametrize(
    ("hold", "column"),
    [
        (lambda y: pd.DataFrame({"y": y}), lambda table: table),
        (lambda y: {"y": y}, lambda table: table),
        (Holder, vars),
    ],
    ids=["DataFrame", "dict", "object"],
)
def test_data_edited_in_place_give_the_new_density(hold, column):
    def model(data):
        sample("y", dist.Normal(sample("x", dist.Normal())), obs=jnp.asarray(column(data)["y"]))

    def at_zero(model):
        return target_of(model.logdensity, model.start, model.args).evaluate(np.zeros((1, 1)))[0]

    data = hold(Y.copy())
    old = aimm.from_numpyro(model, data)
    np.testing.assert_allclose(at_zero(old), norm.logpdf([0, *Y]).sum())
    column(data)["y"] = np.log(Y)
    new = aimm.from_numpyro(model, data)
    found = at_zero(new)
    np.testing.assert_allclose(found, norm.logpdf([0, *np.log(Y)]).sum())


@pytest.mark.slow
def test_a_run_after_an_edit_answers_for_the_new_table_and_refuses_the_old_checkpoint(tmp_path):
    def model(table):
        sample("y", dist.Normal(sample("x", dist.Normal())), obs=table["y"].to_numpy())

    table, path = pd.DataFrame({"y": Y}), tmp_path / "run.npz"
    before = aimm.from_numpyro(model, table)
    assert_moments(aimm.sample(before, key=KEY, checkpoint=path).draws["x"], Y.sum() / 4, 0.5)
    table["y"] = np.log(Y)
    for wrapped in (before, aimm.from_numpyro(model, table)):
        with pytest.raises(ValueError, match="belongs to another model"):
            aimm.sample(wrapped, key=KEY, checkpoint=path)
    assert_moments(aimm.sample(before, key=KEY).draws["x"], np.log(Y).sum() / 4, 0.5)
