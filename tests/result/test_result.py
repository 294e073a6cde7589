import jax
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._base.staging import replace
from aimm_jax._target.model import Labels
from aimm_jax._target.space import Space
from tests.result.made import make_result

COUNT = np.arange(40.0).reshape(4, 10)
RESULT = make_result(
    {"n": COUNT, "pair": np.stack([COUNT, -COUNT], 2)}, logdensity=-abs(COUNT - 17)
)


def test_samples_have_one_leading_axis_and_are_spread_evenly():
    np.testing.assert_array_equal(RESULT.samples()["n"], np.arange(40))
    np.testing.assert_array_equal(RESULT.samples(4)["pair"][:, 1], [-5, -15, -25, -35])
    assert len(set(RESULT.samples(39)["n"])) == 39
    assert RESULT.samples(1000)["pair"].shape == (40, 2)


@pytest.mark.parametrize("num", [0, -1, 2.5, True, "all"])
def test_a_bad_number_of_samples_is_refused(num):
    with pytest.raises(ValueError, match="`num` must be a positive integer"):
        RESULT.samples(num)


def test_the_best_draw_goes_by_the_prior_and_the_likelihood_where_there_are_both():
    assert RESULT.best["pair"].tolist() == [17, -17]
    parts = {"log_prior": -((COUNT - 20) ** 2), "log_likelihood": -((COUNT - 30) ** 2)}
    assert make_result(COUNT, logdensity=COUNT, **parts).best == 25


def test_an_old_result_of_a_model_says_that_its_best_has_a_jacobian():
    old = make_result({"sd": COUNT}, labels=Labels(links=(("sd", "log"),)), logdensity=COUNT)
    with pytest.warns(aimm.SamplingWarning, match="includes a Jacobian"):
        assert old.best == {"sd": 39}


def test_an_old_result_whose_links_are_all_known_sheds_its_jacobian():
    sd, mixture = COUNT + 1.0, replace(RESULT.mixture, space=Space.of({"sd": np.zeros(())}))
    fields = {"labels": Labels(links=(("sd", "log"),)), "mixture": mixture}
    old = make_result({"sd": sd}, logdensity=np.log(sd) - ((sd - 5) / 10) ** 2, **fields)
    assert old.best == {"sd": 5}


def test_both_work_under_jit_and_on_a_batch():
    batch = jax.tree.map(lambda x: np.stack([x, x[::-1] if x.shape == (4, 10) else x]), RESULT)

    def both(result):
        return result.best["pair"], result.samples(2)["n"]

    for best, some in both(batch), jax.jit(jax.vmap(both))(batch):
        np.testing.assert_array_equal(best, [[17, -17], [27, -27]])
        np.testing.assert_array_equal(some, [[10, 30], [20, 0]])
