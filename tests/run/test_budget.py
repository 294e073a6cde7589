import functools
import types
from unittest import mock

import jax
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax import _sample
from aimm_jax._run import budget
from aimm_jax._target import host
from tests.run import small

REACHED = aimm.Status.BUDGET_REACHED


class Counted:
    """The small job's density as a black box, with a clock that only its calls advance."""

    seconds_a_call = 0.02

    def __init__(self):
        self.batches = []

    def __call__(self, positions, centre):
        self.batches.append(len(positions["x"]))
        z = (positions["x"] - centre) / small.SCALE
        with np.errstate(over="ignore"):
            return np.sum(-z - np.exp(-z), axis=1)

    @property
    def calls(self):
        return sum(self.batches)

    def now(self):
        return self.calls * self.seconds_a_call

    def run(self, **options):
        return small.run(aimm.black_box(self, vectorized=True), **options)


_COUNTED = Counted()


@pytest.fixture
def counted():
    _COUNTED.batches.clear()
    return _COUNTED


@pytest.fixture(scope="module")
def whole():
    """A run that its budget does not bind, and the calls of its warm-up."""
    result = _COUNTED.run(max_evaluations=10**6)
    return result, int(np.nanmax(result.warmup.num_evaluations))


def test_a_budget_that_is_just_enough_changes_nothing(whole, counted):
    assert whole[0].ok
    small.assert_identical(counted.run(max_evaluations=int(whole[0].num_evaluations)), whole[0])


@pytest.mark.parametrize("share_of_warmup", [0.002, 0.1, 0.9, 1.5])
def test_the_budget_is_used_and_never_exceeded(whole, counted, share_of_warmup):
    most = max(int(share_of_warmup * whole[1]), 40)
    result = counted.run(max_evaluations=most)
    assert 0.9 * most < counted.calls == result.num_evaluations <= most
    assert result.status & REACHED and "max_evaluations" in result.message
    assert np.isfinite(result.draws["x"]).all() and result.logdensity.size >= most / 50
    if share_of_warmup > 0.5:
        small.assert_right(result)


def test_a_budget_too_small_for_a_draw_is_named(counted):
    with pytest.raises(ValueError, match="`max_evaluations` is 3, too few for one draw"):
        counted.run(max_evaluations=3)
    assert counted.calls <= 3


def test_a_larger_budget_goes_on_from_the_checkpoint(whole, counted, tmp_path):
    run = functools.partial(counted.run, checkpoint=tmp_path / "run.npz")
    for most in whole[1] // 2, 2 * whole[1]:
        result = run(max_evaluations=most)
        assert counted.calls == result.num_evaluations <= most
        assert result.status & REACHED
    before = counted.calls
    again = run(max_evaluations=most)
    assert counted.calls <= most
    np.testing.assert_array_equal(again.draws["x"], result.draws["x"])
    with pytest.raises(ValueError, match="too few to check a checkpoint"):
        run(max_evaluations=before - 1)

    counted.batches.clear()
    result = run(max_evaluations=10**6)
    assert result.ok and result.draws["x"].shape == whole[0].draws["x"].shape
    transitions = result.logdensity.size * int(result.thin)
    assert result.num_evaluations == before + counted.calls < transitions + 3 * whole[1]
    small.assert_right(result)


@pytest.mark.parametrize("share_of_warmup", [0.001, 0.5, 1.5])
def test_time_is_exceeded_by_one_batch_at_most(whole, counted, monkeypatch, share_of_warmup):
    clock = types.SimpleNamespace(monotonic=counted.now, perf_counter=counted.now)
    for module in _sample, budget, host:
        monkeypatch.setattr(module, "time", clock)
    most = share_of_warmup * whole[1] * counted.seconds_a_call
    result = counted.run(max_seconds=most)
    # Only the first batch is of unknown length. After it, the chains may need their first draws.
    first = (counted.batches[0] + counted.batches[-1]) * counted.seconds_a_call
    assert 0.9 * most < counted.now() <= max(most, first)
    assert result.status & REACHED and np.isfinite(result.draws["x"]).all()


def test_a_step_of_any_cost_is_held_to_the_budget(whole, counted):
    warm_up = aimm.PopulationAIMM.warm_up

    def many_rounds(self, target, state, plan):
        for _ in range(1 + 1000 * (counted.calls > whole[1] / 2)):
            state = warm_up(self, target, state, plan)
            if host.HostState.of(target.ticket).allowance.refused:
                break
        return state

    with mock.patch.object(aimm.PopulationAIMM, "warm_up", many_rounds):
        result = counted.run(max_evaluations=whole[1])
    assert counted.calls == result.num_evaluations <= whole[1]
    assert result.status & REACHED


@pytest.mark.slow
@pytest.mark.parametrize("method", [small.DEFAULT, small.PAPER], ids=["default", "paper"])
def test_a_function_of_jax_is_held_to_it_too(tmp_path, method):
    seen = []

    def logdensity(position, centre):
        def note(x):
            seen.append(x.size // 2)
            return x

        x = jax.pure_callback(note, position["x"], position["x"], vmap_method="expand_dims")
        return small.logdensity({"x": x}, centre)

    run = functools.partial(small.run, logdensity, method=method, checkpoint=tmp_path / "run.npz")
    result = run(max_evaluations=9000)
    assert 0.8 * 9000 < sum(seen) == result.num_evaluations <= 9000
    assert result.status & REACHED and np.isfinite(result.draws["x"]).all()
    result = run(max_evaluations=1e6, max_seconds=1e6)
    assert sum(seen) == result.num_evaluations and not result.status & REACHED
    small.assert_right(result)


@pytest.mark.slow
def test_the_calls_that_choose_a_cut_count_once(counted, tmp_path):
    options = {"bounds": (-50, 50), "periodic": True, "checkpoint": tmp_path / "run.npz"}
    for most in 500, 1000:
        result = counted.run(max_evaluations=most, **options)
        assert counted.calls == result.num_evaluations <= most


def test_a_budget_is_met_on_the_way_to_target_ess(whole, counted):
    result = counted.run(target_ess=20_000, max_evaluations=2 * whole[1])
    assert counted.calls <= 2 * whole[1]
    assert result.status & (REACHED | aimm.Status.TARGET_ESS_MISSED) == REACHED


@pytest.mark.parametrize("value", [0, -1, np.nan, "many", True])
@pytest.mark.parametrize("name", ["max_evaluations", "max_seconds"])
def test_a_bad_budget_is_named(name, value):
    with pytest.raises((TypeError, ValueError), match=f"`{name}` must be"):
        small.run(**{name: value})


@pytest.mark.parametrize(("far", "constant"), [(1e9, 0.0), (0.0, 1e16)])
def test_rounding_is_blamed_for_a_huge_constant_and_not_for_a_far_start(far, constant):
    def logdensity(x, args):
        return -0.5 * ((x - args[0]) ** 2).sum() - args[1]

    start = aimm.Normal(np.zeros(2), max(far / 10, 1.0))
    with pytest.warns(aimm.SamplingWarning, match="max_evaluations"):
        result = aimm.sample(
            logdensity, start, args=(far, constant), key=jax.random.key(0), max_evaluations=3000
        )
    assert result.logdensity.max() < -1e15
    assert bool(result.status & aimm.Status.ROUNDING) == bool(constant)
