"""A failure here means that NumPyro has moved a private name: mend `numpyro/private.py`."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, sample
from numpyro.contrib import funsor
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import CircularReparam
from numpyro.infer.util import potential_energy

from aimm_jax._adapters.numpyro import private

pytestmark = pytest.mark.usefixtures("lenient")

MOVED = "NumPyro has changed this; see aimm_jax/_adapters/numpyro/private.py"


def chain():
    sample("x", dist.Normal(), obs=0.0)
    scan(lambda z, _: (sample("z", dist.Bernoulli(0.2 + 0.5 * z)), None), 0, None, length=3)


def trace_of(model):
    return handlers.trace(handlers.seed(model, 0)).get_trace()


def test_a_masked_distribution_keeps_its_mask():
    mask = np.array([True, False])
    np.testing.assert_array_equal(private.mask_of(dist.Normal().mask(mask)), mask, MOVED)


def test_a_scan_tells_its_step_and_marks_its_sites():
    trace = trace_of(handlers.substitute(chain, substitute_fn=private.scan_step))
    assert trace["z"]["value"].tolist() == [0, 1, 2], MOVED
    assert private.is_scanned(trace["z"]) and not private.is_scanned(trace["x"]), MOVED


def test_an_enumerated_scan_prefixes_its_first_step():
    trace = funsor.log_density(funsor.enum(funsor.config_enumerate(chain), -1), (), {}, {})[1]
    names = [private.own_name(site) for site in trace.values() if site["type"] == "sample"]
    assert names == ["x", "z", "z"], MOVED


def test_a_jacobian_is_named_after_its_site():
    with handlers.trace() as trace:
        potential_energy(lambda: sample("x", dist.Exponential()), (), {}, {"x": jnp.zeros(())})
    assert sum(private.is_jacobian_of(name, "x") for name in trace) == 1, MOVED


def test_an_unwrapped_angle_has_a_factor():
    model = handlers.reparam(lambda: sample("t", dist.VonMises(0, 1)), {"t": CircularReparam()})
    line, factor, _ = trace_of(
        handlers.substitute(
            model,
            substitute_fn=lambda site: (
                None if site["type"] != "sample" or site["is_observed"] else 0.0
            ),
        )
    )
    assert private.circular_factor(line) == factor, MOVED
