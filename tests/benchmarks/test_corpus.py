import numpy as np
import pytest

from benchmarks.corpus import agreement
from benchmarks.corpus.__main__ import main


def chains(seed, shift=0.0, scale=1.0):
    """Correlated draws with no variance, of two components that swap labels between chains."""
    rng = np.random.default_rng(seed)
    x = np.repeat(rng.standard_t(2, (4, 1500, 2)), 2, axis=1) * scale + shift + [0, 100]
    x[::2] = x[::2, :, ::-1]
    return {"x": x, "one": np.ones((4, 3000))}


def gap(draws):
    reference = agreement.summarise(agreement.relabel(chains(0), ["x"]))
    assert not reference.fault and reference.names == ["x[0]", "x[1]"]
    return agreement.worst_gap(draws, reference)[0]


def test_one_posterior_agrees_with_itself_and_not_with_another():
    assert gap(agreement.relabel(chains(1), ["x"])) < agreement.MOST_ERRORS
    for other in (chains(1, shift=0.3), chains(1, scale=0.6)):
        assert gap(agreement.relabel(other, ["x"])) > agreement.MOST_ERRORS


def test_a_bad_run_of_nuts_is_no_reference():
    assert "R-hat" in agreement.summarise(chains(0)).fault
    diverging = agreement.relabel(chains(0), ["x"]) | {"diverging": np.eye(20)}
    assert agreement.summarise(diverging).fault == "5.0% divergent"


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("library", ["numpyro"])
def test_the_quick_subset_agrees_with_nuts(library, lenient, float32):
    assert set(main(["--quick", "--library", library])) == {"agrees"}
