import textwrap

import jax
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from tests.adapters.pymc.wrapping import Y, density, wrap

pytestmark = pytest.mark.usefixtures("lenient")

COUNTS = np.array([4, 5, 2, 6, 1, 2, 0, 1])
TIMES = np.arange(len(COUNTS))
RATES = {"early": np.log(4.0), "late": np.log(1.5)}


def rates():
    return pm.LogNormal("early"), pm.LogNormal("late")


def log_joint(rows):
    terms = stats.poisson.logpmf(COUNTS, np.where(TIMES[:, None] > TIMES, 4, 1.5))
    return terms[:, rows].sum(1) - np.log(len(TIMES)) + stats.norm.logpdf([*RATES.values()]).sum()


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning", "ignore:invalid value")
def test_a_change_point_is_summed_out_and_drawn_again_and_a_missing_count_is_dropped():
    def build():
        before = pm.DiscreteUniform("switch", 0, len(TIMES) - 1) > TIMES
        counts = np.ma.masked_where(TIMES == 2, COUNTS)
        pm.Poisson("y", pm.math.switch(before, *rates()), observed=counts)

    model, exact, num = wrap(build), log_joint(TIMES != 2), 4000
    assert density(model, **RATES) == pytest.approx(special.logsumexp(exact))
    nearby = {name: x + 1e-9 * np.arange(num) for name, x in RATES.items()}
    draws = jax.jit(jax.vmap(model.constrain, (0, None)))(nearby, model.args)
    assert set(draws) == {"switch", "early", "late"}
    shares = special.softmax(exact)
    found = np.bincount(draws["switch"], minlength=len(TIMES)) / num
    assert np.all(np.abs(found - shares) < 4 * np.sqrt(shares * (1 - shares) / num))


def test_what_cannot_be_summed_is_refused_with_lines_that_work():
    with pytest.raises(ValueError, match=r"'z' is discrete.*joint values"):
        wrap(lambda: pm.Normal("x", pm.Bernoulli("z", 0.5, shape=40)))
    with pytest.raises(ValueError, match="'z' is discrete") as refusal:
        wrap(lambda: pm.Normal("y", pm.Normal("x") + pm.Poisson("z", 3), observed=Y))
    lines = textwrap.dedent(str(refusal.value).split("\n\n")[1])

    def build():
        early, late = rates()
        exec(lines, dict(pm=pm, np=np, n=len(TIMES), t=TIMES, y=COUNTS, early=early, late=late))

    assert density(wrap(build), **RATES) == pytest.approx(special.logsumexp(log_joint(TIMES)))
