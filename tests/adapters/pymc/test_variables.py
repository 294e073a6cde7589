"""A failure here means that PyMC has moved something that the adapter reads of its graphs."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import dist_math, multivariate, transforms
from pytensor.compile import optdb
from pytensor.graph import ancestors

from aimm_jax._adapters.pymc import graphs, variables

PAIR = np.array([[0, 1], [1, 0]])
FAMILIES = {
    pm.Flat: lambda: pm.Flat("x"),
    pm.HalfFlat: lambda: pm.HalfFlat("x"),
    pm.ICAR: lambda: pm.ICAR("x", W=PAIR),
    pm.CAR: lambda: pm.CAR("x", np.zeros(2), PAIR, 0.5, 1.0),
    pm.Bernoulli: lambda: pm.Bernoulli("x", 0.5),
    pm.Categorical: lambda: pm.Categorical("x", [0.5, 0.5]),
    pm.DiscreteUniform: lambda: pm.DiscreteUniform("x", 0, 3),
    pm.Binomial: lambda: pm.Binomial("x", 3, 0.5),
    pm.BetaBinomial: lambda: pm.BetaBinomial("x", n=3, alpha=1, beta=1),
    variables.PartialObservedRV: lambda: pm.MvNormal(
        "x", np.zeros(2), np.eye(2), observed=[[0, np.nan]]
    ),
    variables.CustomDistRV: lambda: pm.CustomDist("x", logp=lambda x: -(x**2)),
    variables.CustomSymbolicDistRV: lambda: pm.CustomDist(
        "x", dist=lambda size: pm.Normal.dist(size=size)
    ),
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
@pytest.mark.parametrize("family", FAMILIES)
def test_an_operation_is_an_instance_of_its_family_alone(family):
    op = variable(FAMILIES[family]).owner.op
    assert [other for other in FAMILIES if isinstance(op, other)] == [family]


def test_the_textbook_distributions_keep_their_modules():
    found = {type(x.owner.op).__module__ for x in (pm.Normal.dist(), pm.Kumaraswamy.dist(1, 2))}
    assert found == set(variables.TEXTBOOK)


def test_the_default_transform_and_the_rewrite_are_found():
    x = pm.HalfNormal.dist()
    assert transforms._default_transform(x.owner.op, x) is transforms.log
    assert graphs.NO_RAISING in optdb["canonicalize"]


def test_the_spline_is_found():
    term = pm.logp(pm.Interpolated.dist(np.arange(2.0), np.ones(2)), 0.5)
    assert any(isinstance(op, dist_math.SplineWrapper) and op.spline for op in operations(term))


@only_pymc_5
@pytest.mark.filterwarnings("ignore:The Wishart distribution", "ignore::FutureWarning")
def test_the_test_of_definiteness_is_found():
    term = pm.logp(pm.Wishart.dist(3, np.eye(2)), np.eye(2))
    assert any(isinstance(op, multivariate.PosDefMatrix) for op in operations(term))


@only_pymc_5
@pytest.mark.parametrize("build", LKJ)
def test_lkj_keeps_its_parameters_and_its_constant(build):
    x = variable(build)
    first = variables.LKJ_PARAMETERS[type(x.owner.op).__name__]
    assert [p.eval(mode="FAST_COMPILE") for p in x.owner.inputs[first : first + 2]] == [3, 2.5]
    constant = pt.as_tensor(multivariate._lkj_normalizing_constant(1.0, 2))
    assert constant.eval(mode="FAST_COMPILE") == pytest.approx(np.log(2))
