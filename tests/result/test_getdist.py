import getdist
import numpy as np
import pytest

from aimm_jax._base.staging import replace
from aimm_jax._target.space import Space
from tests.result.made import make_result


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    monkeypatch.setattr(getdist, "cache_dir", None)


def test_names_bounds_and_densities_go_through_a_file(tmp_path):
    u = np.random.default_rng(0).random((4, 2000, 5))
    draws = {"g/a b": u[..., :2], "held": 2 + 0 * u[..., 0], "turn": 6 * u[..., 2]}
    bounds = {"g/a b": 0.0, "held": 2.0, "turn": 0.0}, {"held": 2.0, "turn": 6.0}
    space = Space.of({k: x[0, 0] for k, x in draws.items()}, bounds, {"turn": True})
    aux = {"flux": u[..., 3], "blank": np.nan * u[..., 3], "label": u[..., 3] > 0.5}
    aux["rare"] = 1.0 * (u[..., 3] > 0.9995)
    result = make_result(draws, aux=aux, logdensity=u[..., 4])
    made = replace(result, mixture=replace(result.mixture, space=space)).to_getdist()
    assert len(made.getSeparateChains()) == 4
    assert made.getMargeStats().parWithName("flux").mean == pytest.approx(u[..., 3].mean())
    made.saveAsText(str(tmp_path / "fit"))
    for found in made, getdist.loadMCSamples(str(tmp_path / "fit"), no_cache=True):
        assert found.paramNames.getRunningNames() == ["g_a_b_0", "g_a_b_1", "turn"]
        assert found.paramNames.getDerivedNames() == ["flux"]
        np.testing.assert_allclose(found["g_a_b_1"], u[..., 1].ravel(), rtol=1e-6)
        np.testing.assert_allclose(found.loglikes, -u[..., 4].ravel(), rtol=1e-6)
        assert (found.getLower("g_a_b_1"), found.getUpper("g_a_b_1")) == (0, None)
        assert found.getUpper("turn") == 6 and found.ranges.periodic == {"turn"}
        # Without the bound, the smoothed density would fall to a half there.
        assert found.get1DDensity("g_a_b_0").Prob(0.001) > 0.8
