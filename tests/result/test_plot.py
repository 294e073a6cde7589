import jax
import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import pyplot as plt

from aimm_jax._proposal.mixture import Mixture
from aimm_jax._target.model import Labels
from aimm_jax._target.space import Space
from tests.result.made import make_result

MEAN = np.array([1.0, -0.5, 3.0])
FACTOR = np.array([[0.5, 0, 0], [0.3, 0.2, 0], [-1.0, 0.4, 0.7]])
POINTS = MEAN + np.random.default_rng(0).normal(size=(2, 300, 3)) @ FACTOR.T


@pytest.fixture(autouse=True)
def figures():
    mpl.use("agg")
    yield
    plt.close("all")


def with_mixture(draws, space, **fields):
    parts = (MEAN, FACTOR, np.zeros(()), np.ones((), bool), np.linalg.inv(FACTOR))
    return make_result(draws, mixture=Mixture(*(x[None] for x in parts), space=space), **fields)


PLAIN = with_mixture(POINTS, Space.of(MEAN))


def outlines(result, names):
    _, ax = plt.subplots()
    assert result.plot(names=names, ax=ax) is ax.figure
    return [line.get_xydata() for line in ax.lines]


def distances(curve, pair):
    offsets = curve - MEAN[pair]
    precision = np.linalg.inv((FACTOR @ FACTOR.T)[np.ix_(pair, pair)])
    return np.sqrt(np.einsum("ni,ij,nj->n", offsets, precision, offsets))


def test_an_ellipse_lies_at_two_sds_of_its_component():
    (curve,) = outlines(PLAIN, ["x[2]", "x[0]"])
    np.testing.assert_allclose(distances(curve, [2, 0]), 2)


def test_ellipses_follow_the_bounds():
    space = Space.of(MEAN, bounds=(np.array([0, -np.inf, -np.inf]), None))
    result = with_mixture(jax.jit(Space.to_position)(space, POINTS)[0], space)
    (curve,) = outlines(result, ["x[0]", "x[1]"])
    np.testing.assert_allclose(distances(np.c_[np.log(curve[:, 0]), curve[:, 1]], [0, 1]), 2)


def test_a_model_has_ellipses_only_where_a_site_is_a_coordinate_or_its_exponential():
    space = Space.of({"b": np.zeros(2), "scale": np.zeros(())})
    draws = {"a": POINTS[..., 0] > 1, "b": POINTS[..., :2], "scale": np.exp(POINTS[..., 2])}
    result = with_mixture(draws, space, labels=Labels(links=(("b", "identity"), ("scale", "log"))))
    (curve,) = outlines(result, ["b[1]", "scale"])
    np.testing.assert_allclose(distances(np.c_[curve[:, 0], np.log(curve[:, 1])], [1, 2]), 2)
    assert outlines(result, ["a", "scale"]) == []


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        (None, ["x[0]", "x[1]", "x[2]"]),
        ("x[1]", ["x[1]"]),
        (["a", "b", "c"], ["a", "b", "c"]),
        ({"x[2]": "last"}, ["last"]),
        ({"x": "μ"}, ["μ[0]", "μ[1]", "μ[2]"]),
    ],
)
def test_names_pick_and_label(names, labels):
    assert [ax.get_ylabel() for ax in PLAIN.plot("trace", names=names).axes] == labels
    assert [ax.get_xlabel() for ax in PLAIN.plot(names=names).axes[-len(labels) :]] == labels


def test_traces_and_warm_up_draw_their_numbers_on_the_given_axes():
    figure, axes = plt.subplots(7)
    assert PLAIN.plot("trace", ax=axes[:3]) is PLAIN.plot("warmup", ax=axes[3:]) is figure
    np.testing.assert_array_equal([line.get_ydata() for line in axes[2].lines], POINTS[..., 2])
    np.testing.assert_array_equal(axes[5].lines[0].get_ydata(), PLAIN.warmup.num_components[:-1])


def test_awkward_columns_render():
    x = POINTS[..., 0]
    figure = make_result({r"$\bad$": x, "fixed": 0 * x, "lost": np.nan * x}).plot()
    figure.canvas.draw()
    assert len(figure.axes) == 9


def test_many_parameters_are_cut_with_a_note():
    figure = make_result(np.tile(POINTS, 4)).plot("trace")
    assert len(figure.axes) == 8
    assert "first 8 of 12" in figure.get_suptitle()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kind": "pairs"}, "`kind`"),
        ({"names": ["y"]}, r"pick from x\[0\]"),
        ({"names": []}, "`names`"),
        ({"kind": "warmup", "names": "x"}, "does not apply"),
        ({"ax": [1, 2]}, "3 × 3"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        PLAIN.plot(**settings)


def test_each_mode_has_a_colour_of_its_own():
    draws = POINTS + 100 * (np.arange(300) % 3 == 0)[:, None]
    figure = make_result(draws).plot()
    heavy, light = figure.axes[3].collections
    assert heavy.get_offsets().max() < 50 < light.get_offsets().min()
    assert not np.array_equal(heavy.get_facecolor(), light.get_facecolor())
    labels = [text.get_text() for text in figure.axes[2].get_legend().get_texts()]
    assert labels == ["mode 0: 66.7%", "mode 1: 33.3%"]
