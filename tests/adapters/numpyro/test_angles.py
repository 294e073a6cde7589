import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import CircularReparam
from scipy import special

import aimm_jax as aimm
from tests.adapters.numpyro.densities import on_flat_points
from tests.checks import KEY, assert_evidence, assert_mean

pytestmark = pytest.mark.usefixtures("lenient")


def alone():
    sample("y", dist.VonMises(sample("t", dist.VonMises(3.0, 2.0)), 4.0), obs=-3.0)


RESULTANT = 2 * np.exp(3j) + 4 * np.exp(-3j)
EVIDENCE = special.i0(abs(RESULTANT)) / (2 * np.pi * special.i0(2) * special.i0(4))


def in_plate():
    with plate("row", 2):
        alone()


def as_event():
    sample("t", dist.VonMises(np.zeros(2), 1.0).to_event(1))


@pytest.mark.parametrize(("model", "evidence"), [(in_plate, EVIDENCE**2), (as_event, 1)])
def test_an_unwrapped_angle_keeps_its_evidence(model, evidence):
    config = {"t": CircularReparam()}
    model = aimm.from_numpyro(handlers.scope(handlers.reparam(model, config), "g"))
    # The midpoint rule is exact to rounding on a smooth, periodic density.
    turn = np.pi * (np.arange(-31, 32, 2) / 32)
    grid = np.stack(np.meshgrid(turn, turn), axis=-1).reshape(-1, 2)
    for density, mass in ((model.logdensity, evidence), (lambda x, _: model.start.log_prob(x), 1)):
        found = np.mean(np.exp(on_flat_points(model, density)(grid))) * (2 * np.pi) ** 2
        np.testing.assert_allclose(found, mass, rtol=1e-6)


@pytest.mark.slow
def test_an_unwrapped_angle_with_its_mode_on_the_cut_is_right():
    model = aimm.from_numpyro(handlers.reparam(alone, {"t": CircularReparam()}))
    result = aimm.sample(model, key=KEY)
    assert_evidence(result, np.log(EVIDENCE))
    length = special.i1(abs(RESULTANT)) / special.i0(abs(RESULTANT))
    assert_mean(np.cos(result.draws["t"] - np.angle(RESULTANT)), length)


def test_inside_a_scan_the_advice_is_to_drop_it():
    step = handlers.reparam(lambda *_: (None, alone()), {"t": CircularReparam()})
    with pytest.raises(ValueError, match="Drop it"):
        aimm.from_numpyro(lambda: scan(step, None, None, length=2))
