import functools
import multiprocessing
import os
import pickle
import threading
import traceback
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from unittest import mock

import jax
import numpy as np
import pytest
from scipy import stats

import aimm_jax as aimm
from aimm_jax._adapters.black_box import _Failure, _map_while_alive, _pieces
from aimm_jax._base.staging import Partitioned
from aimm_jax._target.host import HostState
from tests.checks import KEY, assert_evidence, assert_moments, target_of

POSITIONS = {"a": np.arange(6.0), "b": np.arange(12.0).reshape(6, 2)}
LIVE = np.array([True, False, True, True, False, True])


def evaluate(box, args=None, live=LIVE, positions=POSITIONS):
    host_state = HostState()
    values = np.asarray(jax.jit(box.evaluate)(positions, args, live, host_state.ticket)[0])
    host_state.raise_pending()
    return values[live]


def total(x):
    return x["a"] + np.sum(x["b"], axis=-1)


def fragile(x):
    if np.any(x["a"] == 3):
        raise ZeroDivisionError("no solution")
    return total(x)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("threads", [False, True])
def test_only_live_points_are_evaluated_in_float64(vectorized, threads, float32):
    seen = []

    def function(x, args):
        assert {leaf.dtype for leaf in (x["a"], x["b"], args["shift"])} == {np.dtype(float)}
        assert isinstance(x["b"], np.ndarray)
        seen.extend(np.ravel(x["a"]))
        return total(x) + args["shift"] * len(args["name"])

    args = Partitioned({"shift": np.array(0.5), "name": "ab"})
    with ThreadPoolExecutor(2) as pool:
        box = aimm.black_box(function, vectorized, pool if threads else None)
        np.testing.assert_array_equal(evaluate(box, args), total(POSITIONS)[LIVE] + 1)
        evaluate(box, args, live=np.zeros(6, bool))
    assert sorted(seen) == [0, 2, 3, 5]


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_exception_keeps_its_type_traceback_and_point(vectorized):
    with pytest.raises(ZeroDivisionError, match=r"'a': 3.0, 'b': \[6.0, 7.0\]") as caught:
        evaluate(aimm.black_box(fragile, vectorized))
    assert caught.traceback[-1].name == "fragile"


def test_an_exception_crosses_from_another_process():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        box = aimm.black_box(np.linalg.inv, pool=pool)
        with pytest.raises(np.linalg.LinAlgError, match=r"position \[\[0.0\]\]") as caught:
            evaluate(box, positions=np.zeros((6, 1, 1)))
        box = aimm.black_box(np.linalg.norm, pool=pool)
        np.testing.assert_allclose(evaluate(box, positions=POSITIONS["a"]), [0, 2, 3, 5])
        sizes = [len(piece) for piece in _pieces(np.arange(200), pool)]
    assert sum(sizes) == 200 and sizes[-1] == 1 and len(sizes) < 50
    assert ", in inv" in "".join(traceback.format_exception(caught.value))


def test_a_worker_that_dies_is_an_error_and_no_endless_wait():
    with (
        multiprocessing.get_context("spawn").Pool(1) as pool,
        pytest.raises(RuntimeError, match="worker of the `pool` died, with exit code 3"),
    ):
        _map_while_alive(pool, os._exit, [3])


@pytest.mark.slow
def test_a_run_ends_with_an_error_when_a_worker_of_the_manuals_pool_dies():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        box = aimm.black_box(functools.partial(eval, "__import__('os')._exit(3)"), pool=pool)
        with pytest.raises(RuntimeError, match="terminated abruptly"):
            aimm.sample(box, {"x": 0.0}, key=KEY)


class PickyError(Exception):
    def __init__(self, code, reason):
        super().__init__(f"{code}: {reason}")


def test_an_exception_that_cannot_be_unpickled_still_arrives():
    failure = pickle.loads(pickle.dumps(_Failure(PickyError(7, "stiff"))))
    assert "PickyError: 7: stiff" in str(failure.error)


@pytest.mark.parametrize(
    ("function", "vectorized", "error", "message"),
    [
        (lambda x: x["b"], False, ValueError, r"a scalar, but it returned shape \(2,\).*`sum`"),
        (lambda x: np.sum(x["b"]), True, ValueError, r"shape \(4,\).*returned shape \(\)"),
        (lambda x: None, False, TypeError, "returned None"),
        (lambda x: (x["a"], {"b": x["b"]}), False, TypeError, "`has_aux=True`"),
    ],
)
def test_a_wrong_return_value_is_named(function, vectorized, error, message):
    with pytest.raises(error, match=message):
        evaluate(aimm.black_box(function, vectorized))


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_axis_of_length_one_is_dropped(vectorized):
    box = aimm.black_box(lambda x: total(x)[..., None], vectorized)
    np.testing.assert_array_equal(evaluate(box), total(POSITIONS)[LIVE])


def test_float64_from_a_context_survives_the_threads_of_xla(float32):
    fine = 1 + 2.0**-40
    with jax.enable_x64(True), ThreadPoolExecutor(1) as other:

        def answer(*arguments):
            """Where XLA may call it: in a thread that is outside the context."""
            return other.submit(callback, *arguments).result()

        def elsewhere(function, *arguments, **options):
            nonlocal callback
            callback = lambda *x: function(*jax.device_put(x))  # noqa: E731
            return pure_callback(answer, *arguments, **options)

        callback, pure_callback = None, jax.pure_callback
        with mock.patch.object(jax, "pure_callback", elsewhere):
            box = aimm.black_box(lambda x, y: x * y)
            values = evaluate(box, Partitioned(np.array(fine)), positions=np.full(6, fine))
    np.testing.assert_array_equal(values, fine * fine)


@pytest.mark.parametrize("vectorized", [False, True])
def test_aux_comes_back_from_a_pool_for_each_position_of_positive_density(vectorized):
    box, host_state = (
        functools.partial(aimm.black_box, vectorized=vectorized),
        HostState(has_aux=True),
    )
    with ThreadPoolExecutor(2) as pool:
        odd = box(lambda x: (np.where(x["a"] % 2, 0, -np.inf), {"b": x["b"]}), pool=pool)
        serials = np.asarray(odd.evaluate(POSITIONS, None, LIVE, host_state.ticket)[1])
    expected = np.where((LIVE & (POSITIONS["a"] % 2 == 1))[:, None], POSITIONS["b"], np.nan)
    np.testing.assert_array_equal(host_state.derived.look_up(serials)["b"], expected)


def test_args_arrive_as_they_were_given(float32):
    args = {
        "bytes": np.array([[3_100_000_000, 2**62 + 1], [1, 2]]).T,
        "unsigned": np.array([2**63 + 1], np.uint64),
        "python": 3_000_000_000,
        "huge": 10**30,
        "dates": np.array([2458000.123456]),
        "phases": np.array([1e-60 + 1j]),
        "big-endian": np.arange(3, dtype=">f8"),
        "none": np.zeros((0, 2)),
        "masked": np.ma.masked_equal([1.0, -99.0], -99.0),
    }
    seen = []
    target = target_of(aimm.black_box(lambda x, args: seen.append(args) or x), 0.0, args)
    jax.block_until_ready(jax.jit(lambda t: t.evaluate(np.ones((1, 1), np.float32)))(target))
    for name, given in args.items():
        np.testing.assert_array_equal(seen[0][name], given, strict=True)
    assert seen[0]["masked"] is args["masked"]


@pytest.mark.slow
def test_a_run_on_masked_counts_past_32_bits_is_right(float32, tmp_path):
    def logdensity(x, args):
        return -np.sum(((args["counts"] + args["shifts"]) / 1e9 - x) ** 2) / 2

    args = {"counts": np.array([3, 4, 9]) * 10**9, "shifts": np.ma.masked_equal([0, 0, 1], 1)}
    box, path = aimm.black_box(logdensity), tmp_path / "run.npz"
    result = aimm.sample(box, 0.0, key=KEY, args=args, num_draws=500, checkpoint=path)
    assert_moments(result.draws, 3.5, np.sqrt(0.5))
    assert_evidence(result, np.log(np.pi) / 2 - 0.25)


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="`function`"):
        aimm.black_box(3)
    with pytest.raises(TypeError, match="`pool`"):
        aimm.black_box(total, pool=4)


def test_without_supervision_the_callback_raises():
    with pytest.raises(Exception, match=r"(?s)no solution.*'a': 3.0"):
        jax.block_until_ready(jax.jit(aimm.black_box(fragile).evaluate)(POSITIONS, None, LIVE))


def test_each_element_of_a_vmap_has_its_own_args_and_live_points():
    calls = []
    box = aimm.black_box(lambda x, shift: calls.append(x) or total(x) + shift)
    shifts, live = np.array([0.0, 10.0]), np.stack([LIVE, ~LIVE])
    batched = jax.vmap(lambda shift, live: box.evaluate(POSITIONS, Partitioned(shift), live))
    values = np.asarray(jax.jit(batched)(shifts, live)[0])
    np.testing.assert_array_equal(values[live], (total(POSITIONS) + shifts[:, None])[live])
    assert len(calls) == live.sum()


class Poisson:
    """Counts with a Gamma(2, 1) prior on their rate."""

    def __init__(self):
        self.calls, self.patience, self.thread = 0, np.inf, threading.current_thread()

    def logdensity(self, rate, counts):
        assert np.all(rate > 0)
        assert threading.current_thread() is self.thread
        if self.calls > self.patience:
            raise KeyboardInterrupt
        self.calls += len(rate)
        likelihood = stats.poisson.logpmf(counts, rate[:, None]).sum(axis=1)
        return stats.gamma.logpdf(rate, 2) + likelihood

    def fit(self, counts):
        box = aimm.black_box(self.logdensity, vectorized=True)
        return aimm.sample(box, 1.0, key=jax.random.key(0), args=counts, bounds=(0, None))


def exact(counts):
    posterior = stats.gamma(2 + counts.sum(), scale=1 / (1 + len(counts)))
    return Poisson().logdensity(np.ones(1), counts)[0] - posterior.logpdf(1)


COUNTS = np.array([[3, 5, 4], [9, 12, 7]])


def test_a_run_counts_its_calls_survives_an_interrupt_and_compiles_once(caplog):
    model = Poisson()
    model.patience = 3000
    with pytest.raises(KeyboardInterrupt):
        model.fit(COUNTS[0])
    model.patience = np.inf
    for counts in COUNTS:
        model.calls = 0
        caplog.clear()
        with jax.log_compiles():
            result = model.fit(counts)
        assert result.num_evaluations == model.calls
        assert abs(result.log_evidence - exact(counts)) < 4 * result.log_evidence_error < 0.02
    assert "Compiling" not in caplog.text
