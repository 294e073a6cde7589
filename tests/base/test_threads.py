import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aimm_jax._base.threads import interruptibly, stop_if_interrupted, way_to_caller


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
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

    assert interruptibly(lambda: work(threading.current_thread)) is threading.current_thread()
    with pytest.raises(ZeroDivisionError):
        interruptibly(lambda: work(lambda: 1 / 0))
    with pytest.raises(KeyboardInterrupt):
        interruptibly(lambda: work(interrupted))


def test_an_exception_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        interruptibly(lambda: 1 / 0)


def test_a_worker_starts_no_thread_for_its_own_work():
    def both():
        return threading.current_thread(), interruptibly(threading.current_thread)

    assert len(set(interruptibly(both))) == 1
