import jax
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._base.staging import replace
from aimm_jax._proposal.mixture import Mixture
from aimm_jax._target.model import Labels
from aimm_jax._target.space import Space
from tests.checks import ERRORS
from tests.result.made import make_result
from tests.run.write_kept import KEPT

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(2, 4, 1000))
HEIGHTS, IS_FAR = -(A**2 + B**2) / 2, RNG.uniform(size=A.shape) < 0.3


def result_on(space, draws, heights=HEIGHTS, links=None):
    mixture = replace(Mixture.empty(1, space.dimension), space=space)
    return make_result(draws, logdensity=heights, mixture=mixture, labels=Labels(links=links))


def test_a_mode_has_its_weight_evidence_peak_and_draws():
    draws = {"a": A + 30 * IS_FAR, "b": B[..., None]}
    heavy, light = make_result(draws, logdensity=HEIGHTS).modes()
    np.testing.assert_array_equal(light.mask, IS_FAR)
    np.testing.assert_array_equal(heavy.mask, ~IS_FAR)
    assert light.weight == IS_FAR.mean()
    assert light.log_evidence == pytest.approx(-12.3456 + np.log(light.weight))
    assert light.peak["b"].shape == (1,)
    assert light.peak["a"] == draws["a"][IS_FAR][HEIGHTS[IS_FAR].argmax()]


@pytest.mark.parametrize("repeats", [1, 10])
def test_the_error_of_a_weight_counts_repeated_draws_once(repeats):
    x, heights = (np.repeat(v, repeats, axis=1) for v in (A + 30 * IS_FAR, -(A**2) / 2))
    _, light = make_result(x, logdensity=heights).modes()
    # An effective size from n draws is itself uncertain by about 4 / √n.
    expected = (0.3 * 0.7 / A.size) ** 0.5
    assert light.weight_error == pytest.approx(expected, rel=ERRORS * 2 / A.size**0.5)


def test_a_mode_across_a_cut_is_one():
    angle = (0.1 * A + np.pi * IS_FAR) % (2 * np.pi)
    draws = np.stack([0 * A, angle, B], axis=-1)
    bounds = np.array([0, 0, -9.0]), np.array([0, 2 * np.pi, 9])
    space = Space.of(np.zeros(3), bounds, np.array([False, True, False]))
    _, light = result_on(space, draws).modes()
    np.testing.assert_array_equal(light.mask, IS_FAR)
    assert len(result_on(Space.of(np.zeros(3), bounds), draws).modes()) == 3


def test_a_ridge_that_winds_round_two_periodic_coordinates_is_one():
    first = RNG.uniform(size=A.shape)
    draws = np.stack([first, (0.6 - first + 0.02 * A) % 1], axis=-1)
    assert len(result_on(Space.of(np.zeros(2), (0.0, 1.0), True), draws, -(A**2) / 2).modes()) == 1


@pytest.mark.parametrize(
    "arrange", [lambda *x: np.stack(x, -1), lambda *x: dict(zip("za", x, strict=True))]
)
def test_a_cut_of_the_unit_cube_is_found_in_the_transformed_draws(arrange):
    space = Space.of(np.zeros(2), (0.0, 1.0), np.array([True, False]))
    draws = arrange(10 * A % 360, B + 30 * IS_FAR)
    _, light = result_on(space, draws, links=()).modes()
    np.testing.assert_array_equal(light.mask, IS_FAR)


def test_a_deterministic_site_that_jumps_makes_no_mode():
    space = Space.of({"a": np.zeros(()), "scale": np.zeros(())})
    draws = {"a": A, "scale": np.exp(B), "jump": A + 50 * (A > 0), "is_large": B > 1}
    (mode,) = result_on(space, draws, links=(("scale", "log"),)).modes()
    assert (mode.weight, mode.weight_error) == (1, 0) and set(mode.peak) == set(draws)


@pytest.mark.parametrize(
    "draws",
    [
        np.float32(1000 + 1e-4 * np.stack([A, B], -1)),
        np.stack([A, B, 1 - A - B, 0 * A], -1),
        {"count": np.round(2 * A).astype(int), "b": B},
        1e-30 * A,
        0 * A,
    ],
    ids=["rounded", "dependent", "integers", "tiny", "stuck"],
)
def test_degenerate_draws_have_one_mode(draws):
    assert len(make_result(draws, logdensity=HEIGHTS).modes()) == 1


@pytest.mark.parametrize("num_draws", [1, 3, 7, 20])
def test_a_few_draws_have_one_mode(num_draws):
    draws = np.stack([A, B], -1)[:, :num_draws]
    assert len(make_result(draws, logdensity=HEIGHTS[:, :num_draws]).modes()) == 1


def test_a_draw_that_is_not_finite_has_no_mode():
    (mode,) = make_result(A, logdensity=np.where(IS_FAR, -np.inf, HEIGHTS)).modes()
    np.testing.assert_array_equal(mode.mask, ~IS_FAR)


def test_a_file_of_the_first_release_has_modes():
    (mode,) = aimm.Result.load(KEPT / "result-1.npz").modes()
    assert mode.peak["x"].shape == (2,)


def test_what_has_no_modes_is_refused():
    with pytest.raises(ValueError, match="The run failed"):
        make_result(A, status=int(aimm.Status.NO_SUPPORT)).modes()
    with pytest.raises(ValueError, match="Pick one"):
        jax.tree.map(lambda x: x[None], make_result(A)).modes()
    with pytest.raises(ValueError, match="outside"):
        jax.eval_shape(lambda result: result.modes(), make_result(A))
