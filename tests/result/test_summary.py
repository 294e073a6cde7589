import collections

import jax
import numpy as np
import pytest

from aimm_jax import Status
from aimm_jax._method import Search
from aimm_jax._target.model import Labels
from tests.result.made import make_result

NOISE = np.random.default_rng(0).normal(size=(4, 500))
Pair = collections.namedtuple("Pair", "loc scale")


def rows(text, table=0):
    lines = text.split("\n\n")[table].splitlines()[1:]
    return {line.split()[0]: line.split()[1:] for line in lines}


@pytest.mark.parametrize(("loc", "scale"), [(3, 2), (1000, 1e-3), (0, 1e-9), (1e12, 1e8)])
def test_estimates_resolve_the_sd_at_any_scale(loc, scale):
    x = loc + scale * NOISE
    cells = rows(make_result(x).summary())["x"]
    expected = [x.mean(), x.std(), *np.quantile(x, [0.05, 0.5, 0.95])]
    np.testing.assert_allclose(np.array(cells[:5], float), expected, rtol=0, atol=scale / 100)
    assert cells[5:] == ["0.025", "1,234", "987", "1.002"]


@pytest.mark.parametrize(
    ("draws", "names"),
    [
        (NOISE[..., None], ["x[0]"]),
        ((NOISE, NOISE), ["x0", "x1"]),
        (Pair(NOISE, NOISE), ["loc", "scale"]),
        ({"a": {"b": NOISE}, "n": NOISE.astype(int), "on": NOISE > 0}, ["a.b", "n", "on"]),
        ({"fixed": 0 * NOISE, "lost": np.nan * NOISE, "huge": np.inf * NOISE}, None),
    ],
)
def test_every_scalar_has_a_row(draws, names):
    assert list(rows(str(make_result(draws)))) == (names or sorted(draws))


def test_coords_name_the_rows():
    labels = Labels((("b", ("term",)),), (("term", ("age", "sex")),))
    result = make_result({"b": np.stack([NOISE, NOISE], -1)}, labels=labels)
    assert list(rows(repr(result))) == ["b[age]", "b[sex]"]


def test_figures_and_verdict():
    healthy = make_result(NOISE)
    assert healthy.message == ""
    assert all(s in str(healthy) for s in ("-12.346 ± 0.012", "54,321", "All checks passed"))
    labels, status = Labels(has_evidence=False), int(Status.LOW_ESS | Status.STUCK)
    sick = make_result(NOISE, status=status, num_nan=17, out_of_slots=True, labels=labels)
    assert len(sick.message.splitlines()) == 2
    for part in (sick.message, "17 were NaN", "ran out", "meaningless", "not be trusted"):
        assert part in str(sick)
        assert part not in str(healthy)


def test_a_failed_run_shows_no_estimates():
    text = str(make_result(NOISE, status=int(Status.NO_SUPPORT)))
    assert "No point with positive density" in text
    assert "mean" not in text


def test_a_long_table_loses_its_middle_but_not_its_worst_diagnostic():
    rhat = np.where(np.arange(100) == 50, 1.5, 1.0)
    result = make_result(NOISE[..., None] + np.arange(100), rhat=rhat)
    assert list(rows(result.summary(4))) == ["x[0]", "x[1]", "...", "x[98]", "x[99]"]
    assert "largest r_hat 1.500" in str(result)
    assert len(rows(result.summary(None))) == 100
    with pytest.raises(ValueError, match="max_rows"):
        result.summary(0)


def test_a_batch_has_a_row_a_run():
    runs = make_result(NOISE), make_result(NOISE, status=int(Status.LOW_ESS))
    batch = jax.tree.map(lambda *x: np.stack(x), *runs)
    assert [cells[-1] for cells in rows(str(batch)).values()] == ["ok", "LOW_ESS"]
    assert "1 of 2 runs" in batch._repr_html_()
    assert "2 of 4 runs" in str(jax.tree.map(lambda x: np.stack([x, x]), batch))


def test_a_result_without_numbers_prints_its_structure():
    texts = []
    result = make_result(NOISE)
    abstract = jax.eval_shape(lambda r: texts.append(str(r)) or r, result)
    for text in (*texts, str(abstract), str(jax.tree.map(np.ndim, result))):
        assert text.startswith("Result(")
    assert abstract._repr_html_() is None


def test_html_keeps_names_as_text():
    page = make_result({"<script>&": NOISE})._repr_html_()
    assert "&lt;script&gt;&amp;" in page
    assert "<script>" not in page


def test_several_modes_are_listed_by_the_columns_that_tell_them_apart():
    x = np.random.default_rng(1).normal(size=(4, 500, 9))
    heights = -0.5 * np.sum(x**2, axis=2)
    assert "mode" not in str(make_result(x, logdensity=heights))
    x[:, ::4, 7] += 50
    result = make_result(x, logdensity=heights)
    header, cells = str(result).split("\n\n")[1].splitlines()[0].split(), rows(str(result), 1)
    assert [row[0] for row in cells.values()] == ["0.7500", "0.2500"]
    assert float(cells["1"][3]) == pytest.approx(-12.3456 + np.log(0.25), abs=0.005)
    peak = dict(zip(header[::-1], cells["1"][::-1], strict=False))["x[7]"]
    assert float(peak) == pytest.approx(result.modes()[1].peak[7], abs=0.05)
    assert "0.2500 ±" in result._repr_html_()


@pytest.mark.parametrize(
    ("counts", "text"),
    [
        ((2048, 3, 11, 90_000), "2,048 starts in 90,000 evaluations found 3 peaks of note, the"),
        ((64, 3, 1, 900, 50.0), "1 time; it could have missed a mode on under 8.000% of the start"),
        ((64, 3, 2, 90_000), "the rarest 2 times\n"),
        ((64, 1, 64, 900), "1 peak of note, 64 times"),
        ((64, 0, 0, 900), "found no peak"),
    ],
)
def test_the_summary_says_how_hard_the_search_looked(counts, text):
    assert text in str(make_result(NOISE, search=Search(*counts)))
    assert "search" not in str(make_result(NOISE))


def test_var_names_picks_the_rows():
    x = np.random.default_rng(0).normal(size=(4, 500, 2))
    result = make_result({"mu": x[..., 0] + 50, "mu_raw": x, "theta": x})
    rows = result.summary(var_names=["theta", "mu"]).split("\n\n")[0].splitlines()[1:]
    assert [row.split()[0] for row in rows] == ["theta[0]", "theta[1]", "mu"]
    assert float(rows[2].split()[1]) == pytest.approx(x[..., 0].mean() + 50, abs=0.01)
    with pytest.raises(ValueError, match=r"\['tau'\], but the variables"):
        result.summary(var_names=["tau"])
