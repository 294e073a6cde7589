import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aimm_jax._run.interrupt import interruptibly, stop_if_interrupted, way_to_caller
from tests.run import small

pytestmark = pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")


def end(process, number):
    assert process.stdout.readline() == "waiting\n"
    process.send_signal(number)
    assert process.wait(timeout=120) == -number


def test_abandoned_work_stops_at_its_next_step():
    released, workers, steps = threading.Event(), [], []

    def work():
        workers.append(threading.current_thread())
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        released.wait()
        stop_if_interrupted()
        steps.append(1)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets signals")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            interruptibly(work)
    finally:
        signal.signal(signal.SIGINT, previous)
        released.set()
    workers[0].join()
    assert not steps


def test_the_work_obeys_the_contexts_of_its_caller():
    assert interruptibly(lambda: jnp.zeros(()).dtype) == np.float64
    with jax.enable_x64(False):
        assert interruptibly(lambda: jnp.zeros(()).dtype) == np.float32
        assert interruptibly(threading.current_thread) is not threading.current_thread()


def test_the_caller_does_the_tasks_that_any_thread_hands_it():
    def work(task):
        with ThreadPoolExecutor(1) as third:
            return third.submit(way_to_caller(), task).result()

    def interrupted():
        raise KeyboardInterrupt

    assert interruptibly(work, threading.current_thread) is threading.current_thread()
    with pytest.raises(ZeroDivisionError):
        interruptibly(work, lambda: 1 / 0)
    with pytest.raises(KeyboardInterrupt):
        interruptibly(work, interrupted)


def test_an_exception_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        interruptibly(divmod, 1, 0)


@pytest.mark.slow
def test_ctrl_c_ends_a_step_that_would_never_end(launch, tmp_path):
    end(launch("endless_step", tmp_path / "log"), signal.SIGINT)
    assert (tmp_path / "log").read_text() == "last words"


@pytest.mark.slow
def test_ctrl_c_ends_a_call_of_a_black_box_that_needs_the_main_thread(launch):
    end(launch("endless_call"), signal.SIGINT)


@pytest.mark.slow
def test_a_job_survives_being_ended_at_any_point_of_a_save(launch, tmp_path, unbroken):
    path, spent = tmp_path.resolve() / "run.npz", [0]
    for where, call, number in [
        ("write", 250, signal.SIGKILL),
        ("step", 3, signal.SIGINT),
        ("rename", 3, signal.SIGKILL),
    ]:
        end(launch("stall", path, where, call), number)
        with np.load(path) as saved:
            spent.append(saved["state.report.counters.num_evaluations"])
        assert spent[-1] > spent[-2]
    small.assert_identical(small.run(checkpoint=path), unbroken)
    assert list(tmp_path.iterdir()) == [path]
