"""A failure here means that PyMC has moved something that `pymc/internals.py` must follow."""

import numpy as np
import pymc as pm
import pytest
from pytensor.compile import optdb
from pytensor.graph import ancestors

from aimm_jax._adapters.pymc import internals

PAIR = np.array([[0, 1], [1, 0]])
KINDS = {
    internals.IMPROPER[0]: lambda: pm.Flat("x"),
    internals.IMPROPER[1]: lambda: pm.HalfFlat("x"),
    internals.IMPROPER[2]: lambda: pm.ICAR("x", W=PAIR),
    internals.CAR: lambda: pm.CAR("x", np.zeros(2), PAIR, 0.5, 1.0),
    internals.BERNOULLI: lambda: pm.Bernoulli("x", 0.5),
    internals.CATEGORICAL: lambda: pm.Categorical("x", [0.5, 0.5]),
    internals.UNIFORM: lambda: pm.DiscreteUniform("x", 0, 3),
    internals.COUNTS[0]: lambda: pm.Binomial("x", 3, 0.5),
    internals.COUNTS[1]: lambda: pm.BetaBinomial("x", n=3, alpha=1, beta=1),
    internals.IMPUTED: lambda: pm.MvNormal("x", np.zeros(2), np.eye(2), observed=[[0, np.nan]]),
}
LKJ = [
    lambda: pm.LKJCorr("x", n=3, eta=2.5),
    lambda: pm.LKJCholeskyCov("x", n=3, eta=2.5, sd_dist=pm.HalfNormal.dist(), compute_corr=False),
]
only_pymc_5 = pytest.mark.skipif(not pm.__version__.startswith("5."), reason="read of PyMC 5 alone")


def variable(build):
    with pm.Model() as model:
        build()
    return model.free_RVs[0]


def operations(term):
    ops = (v.owner.op for v in ancestors([term]) if v.owner)
    return [getattr(op, "core_op", op) for op in ops]


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_a_class_keeps_its_name(kind):
    assert internals.kind_of(variable(KINDS[kind])) == kind


def test_custom_distributions_keep_their_bases():
    by_logp = variable(lambda: pm.CustomDist("x", logp=lambda x: -(x**2)))
    by_dist = variable(lambda: pm.CustomDist("x", dist=lambda size: pm.Normal.dist(size=size)))
    assert internals.descends_from(by_logp, internals.CUSTOM)
    assert internals.descends_from(by_dist, internals.DERIVED)


def test_the_textbook_distributions_keep_their_modules():
    found = {type(x.owner.op).__module__ for x in (pm.Normal.dist(), pm.Kumaraswamy.dist(1, 2))}
    assert found == set(internals.TEXTBOOK)


def test_the_default_transform_and_the_rewrite_are_found():
    assert internals.default_transform(pm.HalfNormal.dist()) is pm.distributions.transforms.log
    assert internals.NO_RAISING in optdb["canonicalize"]


def test_the_spline_is_found():
    term = pm.logp(pm.Interpolated.dist(np.arange(2.0), np.ones(2)), 0.5)
    assert any(internals.spline_of(op) is not None for op in operations(term))


@only_pymc_5
@pytest.mark.filterwarnings("ignore:The Wishart distribution", "ignore::FutureWarning")
def test_the_test_of_definiteness_is_found():
    term = pm.logp(pm.Wishart.dist(3, np.eye(2)), np.eye(2))
    assert any(map(internals.tests_definiteness, operations(term)))


@only_pymc_5
@pytest.mark.parametrize("build", LKJ)
def test_lkj_keeps_its_parameters_and_its_constant(build):
    x = variable(build)
    first = internals.LKJ_PARAMETERS[internals.kind_of(x)]
    assert [p.eval(mode="FAST_COMPILE") for p in x.owner.inputs[first : first + 2]] == [3, 2.5]
    assert internals.lkj_constant(1.0, 2) == pytest.approx(np.log(2))
