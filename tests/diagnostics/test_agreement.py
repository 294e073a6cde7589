import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from aimm_jax._adapters.shared import check_sites
from aimm_jax._diagnostics.agreement import NUM_DRAWS, check_start, compare_with_draws
from aimm_jax._target.defensive import Foreign

LAWS = [stats.cauchy(3, 2), stats.uniform(-1, 5), stats.gamma(0.3), stats.lognorm(2)]


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("shape", [(), (40,)])
def test_a_true_density_passes_and_a_wrong_constant_does_not(law, shape):
    for seed in range(3):
        draws = law.rvs((NUM_DRAWS, *shape), random_state=seed)
        found = compare_with_draws(draws, law.logpdf)
        assert found.has_power and not found.differs
    for offset in (-0.3, 0.3):
        assert compare_with_draws(draws, lambda x, c=offset: law.logpdf(x) + c).differs


def test_other_weights_than_the_densitys_are_seen():
    rng = np.random.default_rng(0)

    def log_density(x):
        return np.logaddexp(
            np.log(0.6) + stats.norm.logpdf(x), np.log(0.4) + stats.norm.logpdf(x, 9)
        )

    for weight, differs in ((0.4, False), (0.5, True)):
        draws = rng.normal(9.0 * (rng.random(NUM_DRAWS) < weight))
        assert compare_with_draws(draws, log_density).differs == differs


def test_a_test_without_power_says_so_and_raises_no_alarm():
    law = stats.gamma(0.3)
    draws = law.rvs((NUM_DRAWS, 100), random_state=0)
    found = compare_with_draws(draws, lambda x: law.logpdf(x).sum(1))
    assert not found.has_power and not found.differs


def test_only_the_site_at_fault_is_named():
    rng = np.random.default_rng(0)
    top = rng.normal(size=NUM_DRAWS)
    draws = {"top": top, "good": rng.normal(top, np.exp(top)), "bad": rng.normal(top)}

    def log_densities(x):
        return {
            "top": stats.norm.logpdf(x["top"]),
            "good": stats.norm.logpdf(x["good"], x["top"], np.exp(x["top"])),
            "bad": -((x["bad"] - x["top"]) ** 2) / 2,
        }

    found = check_sites(draws, log_densities, draws)
    assert [name for name in found if found[name].differs] == ["bad"]


@dataclasses.dataclass(frozen=True)
class Square:
    outside: float

    def sample(self, key):
        return {"x": 2 * jax.random.uniform(key, (2,))}

    def log_prob(self, position):
        return jnp.where(jnp.abs(position["x"] - 1) < 1, -np.log(2), self.outside)


def test_a_users_start_must_vanish_where_it_never_draws():
    check_start(Foreign.of(Square(-np.inf)))
    with pytest.raises(ValueError, match="not the normalised density"):
        check_start(Foreign.of(Square(-np.log(2))))
