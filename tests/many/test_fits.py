import csv
import io

import jax.numpy as jnp
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._many.fits import Failure, Fits
from aimm_jax._target.model import Labels
from tests.many.squares import SETS, VOID, assert_right, fit
from tests.result.made import make_result, normal_result

NOISE = np.random.default_rng(0).normal(size=(4, 100))


def test_a_mask_a_slice_or_indices_give_fits():
    fits = Fits([normal_result(0), Failure(ValueError()), normal_result(2)])
    for index in fits.ok, jnp.asarray(fits.ok), fits.ok.tolist(), slice(0, 3, 2), [0, -1]:
        chosen = fits[index]
        assert isinstance(chosen, Fits) and len(chosen) == 2 and chosen[1] is fits[np.int64(2)]
    none = fits[np.zeros(3, bool)]
    assert len(none) == len(fits[[]]) == len(none.to_dataframe()) == 0 and repr(none)
    with pytest.raises(IndexError):
        fits[[True, False]]


def test_a_run_with_no_evidence_keeps_its_estimates():
    result = normal_result(mean=3.0, log_evidence=np.nan, log_evidence_error=np.nan)
    assert Fits([result]).to_dataframe()["x mean"][0] == pytest.approx(result.draws.mean())


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(1)", "\t=1", "\r=1", " =1", "a\n=1"])
def test_no_name_is_a_formula(name):
    labels = Labels((("v", ("row",)),), (("row", (name,)),))
    draws = {name: NOISE, f"'{name}": NOISE + 1, "v": NOISE[..., None]}
    result = make_result(draws, labels=labels)
    header, _ = csv.reader(io.StringIO(Fits([result]).to_dataframe().to_csv(), newline=""))
    assert sum(cell.endswith(" mean") for cell in header) == 3
    lines = (result.summary() + "\n" + repr(aimm.compare({name: result}))).splitlines()
    assert not [x for x in header + lines if x.lstrip().startswith(("=", "+", "-", "@"))]


@pytest.mark.slow
def test_a_repaired_set_is_fitted_afresh():
    with pytest.warns(aimm.SamplingWarning, match="No point"):
        first = fit([SETS[0], VOID])
    for result, y in zip(fit(SETS[:2], warm_start=first), SETS, strict=False):
        assert_right(result, y)
