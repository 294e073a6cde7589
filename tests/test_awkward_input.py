"""Inputs that have tripped other samplers. Related densities share one compilation."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy import special

import aimm_jax as aimm
from aimm_jax._base.random import fast_key
from aimm_jax._target.defensive import read_space
from aimm_jax._target.density import read_target
from tests.checks import KEY, assert_evidence, assert_mean, assert_moments

LINE = {
    "nan outside": lambda x: jnp.log(x) - x**2 / 2,
    "huge number": lambda x: jnp.where(x > 0, -(x**2) / 2, -1e30),
    "huge number, tiny support": lambda x: jnp.where(jnp.abs(x - 5) < 0.02, 0 * x, -1e30),
    "normal": lambda x: stats.norm.logpdf(x, 3.0, 2.0),
    "heavy tails": lambda x: stats.t.logpdf(x, 3.0),
    "always -inf": lambda x: x - jnp.inf,
    "always nan": lambda x: x + jnp.nan,
    "infinite": lambda x: jnp.where(x > 1, jnp.inf, -(x**2)),
    "constant": lambda x: 0 * x,
    "offset": lambda x: -(x**2) / 2 - 1e4,
    "swamped": lambda x: -(x**2) / 2 - 1e9,
}


def on_line(x, which):
    return jax.lax.switch(which, list(LINE.values()), x)


def run_line(name, **settings):
    which = np.int32(list(LINE).index(name))
    return aimm.sample(on_line, aimm.Normal(0, 2), key=KEY, args=which, **settings)


@pytest.fixture(params=["float32", pytest.param("float64", marks=pytest.mark.slow)])
def precision(request):
    if request.param == "float32":
        request.getfixturevalue("float32")
    return request.param


def test_nan_counts_as_zero_density_and_is_counted(precision):
    result = run_line("nan outside")
    assert_evidence(result, 0)
    assert_mean(result.draws, math.sqrt(math.pi / 2))
    assert 0.1 * result.num_evaluations.item() < result.num_nan.item()
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(result.mixture))


def test_a_huge_number_stands_for_zero_density(precision):
    result = run_line("huge number")
    assert_evidence(result, 0.225791)
    assert_mean(result.draws, 0.797885)
    assert_evidence(run_line("huge number, tiny support"), math.log(0.04))


def test_a_scalar_position_from_an_integer_start(precision):
    result = run_line("normal")
    assert result.draws.shape == (4, 5000)
    assert result.draws.dtype == precision
    assert_moments(result.draws, 3, 2)


def test_heavy_tails(precision):
    result = run_line("heavy tails")
    assert_evidence(result, 0)
    assert_mean(result.draws > 3.18245, 0.025)


@pytest.mark.parametrize("name", ["always -inf", "always nan"])
def test_no_support(name):
    with pytest.raises(RuntimeError, match=r"-inf or NaN.*`start`"):
        run_line(name)
    with pytest.warns(aimm.SamplingWarning):
        result = run_line(name, throw=False)
    assert result.status == aimm.Status.NO_SUPPORT
    assert np.isnan(result.log_evidence)


def test_an_infinite_density_is_shown():
    with pytest.raises(RuntimeError, match=r"\+inf") as error:
        run_line("infinite")
    assert float(str(error.value).rpartition(": ")[2].rstrip(".")) > 1


def test_an_improper_target_ends_and_is_flagged(precision):
    with pytest.warns(aimm.SamplingWarning, match="proper"):
        assert not run_line("constant").ok


def test_an_offset_is_harmless_until_rounding_swamps_the_density(precision):
    half = math.log(2 * math.pi) / 2
    assert_evidence(run_line("offset"), half - 1e4)
    if precision == "float64":
        assert_evidence(run_line("swamped"), half - 1e9)
    else:
        with pytest.warns(aimm.SamplingWarning, match="float64"):
            assert not run_line("swamped").ok


def clipped_normal(x, data):
    squares = jnp.sum(((x - data["mean"]) / data["sd"]) ** 2)
    return jnp.where(squares < data["radius"] ** 2, -squares / 2, -jnp.inf)


@pytest.mark.parametrize(
    ("mean", "sd", "radius", "start_sd"),
    [
        pytest.param(0, [1e-8, 1, 1e8], np.inf, 2, id="mixed scales"),
        pytest.param(1000, 0.01, np.inf, 2, id="far from the start"),
        pytest.param(0, 1, 6, 35, id="tiny support"),
    ],
)
def test_scales_and_places(precision, mean, sd, radius, start_sd):
    mean, sd = np.full(3, mean, float), np.full(3, sd, float)
    data = {"mean": mean, "sd": sd, "radius": float(radius)}
    start = aimm.Normal(np.zeros(3, np.float32), start_sd)
    result = aimm.sample(clipped_normal, start, key=KEY, args=data)
    assert_evidence(result, np.sum(np.log(math.sqrt(2 * math.pi) * sd)))
    assert_moments(result.draws, mean, sd)


@pytest.mark.slow
@pytest.mark.long
def test_a_target_that_is_flat_in_one_coordinate_is_flagged():
    data = {"mean": np.zeros(3), "sd": np.array([1, 1, np.inf]), "radius": np.inf}
    with pytest.warns(aimm.SamplingWarning, match="proper"):
        assert not aimm.sample(clipped_normal, aimm.Normal(np.zeros(3), 2), key=KEY, args=data).ok


def test_a_uniform_start_does_not_cut_off_the_target():
    result = aimm.sample(lambda x: LINE["normal"](x[0]), aimm.Uniform([-1], [1]), key=KEY)
    assert result.draws.shape == (4, 5000, 1)
    assert_evidence(result, 0)
    assert_moments(result.draws, 3, 2)


def test_mass_against_a_wall():
    start = aimm.Normal([0, 0], 2)
    result = aimm.sample(lambda x: -x[0] - 1e9 * x[1], start, key=KEY, bounds=(0, 1))
    assert_evidence(result, -21.18194)
    assert_moments(result.draws[..., 1], 1e-9, 1e-9)


def test_a_mode_on_the_cut_of_an_angle():
    result = aimm.sample(
        lambda t: 10 * jnp.cos(t), aimm.Normal(0, 2), key=KEY, bounds=(0, 2 * np.pi), periodic=True
    )
    assert_evidence(result, 9.78085)
    assert_mean(np.cos(result.draws), 0.9486)
    assert 0 < result.draws.min() < 0.1 and 6.2 < result.draws.max() < 2 * np.pi
    assert abs(result.mixture.space.box.cut[0] - np.pi) < 1


def test_a_thin_ridge_that_winds_round_two_angles():
    def logdensity(t):
        return 1e4 * (jnp.cos(t[0] + t[1]) - 1) + jnp.cos(t[0])

    start, circle = aimm.Uniform(np.zeros(2), 2 * np.pi), (0, 2 * np.pi)
    result = aimm.sample(logdensity, start, key=KEY, bounds=circle, periodic=True)
    assert_evidence(result, np.log(4 * np.pi**2 * special.i0e(1e4) * special.i0(1)))
    assert_mean(np.cos(result.draws[..., 0]), special.i1(1) / special.i0(1))
    assert len(result.modes()) == 1


def test_large_data_shrinks_the_batch_and_stays_out_of_the_program():
    start, rows = aimm.Normal(0, 2), np.zeros(10**6)
    space = read_space(start, None, None)
    target = read_target(lambda m, y: -jnp.sum((y - m) ** 2), start, space, rows, fast_key(KEY))
    lowered = jax.jit(lambda t, x: t.evaluate(x)).lower(target, np.zeros((4096, 1)))
    assert len(lowered.as_text()) < 10**5
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 4 * rows.nbytes


def test_without_a_cpu_platform_nothing_calls_the_host_unannounced(monkeypatch):
    def run(key, **options):
        method = aimm.PopulationAIMM(search_effort=0, warp=False, local_moves=False)
        return aimm.sample(lambda x: -(x**2), 0.0, key=key, method=method, **options)

    assert "callback" in str(jax.make_jaxpr(run)(KEY))
    monkeypatch.setattr("aimm_jax._base.staging._platforms", lambda: ["cuda"])
    assert "callback" not in str(jax.make_jaxpr(lambda key: run(key))(KEY))
    with pytest.raises(ValueError, match="JAX_PLATFORMS=cuda,cpu"):
        run(KEY, max_evaluations=10**6)
