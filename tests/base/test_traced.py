"""A density is its trace: a changed value is always seen, and compiles nothing."""

import os
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import aimm_jax as aimm
from aimm_jax._base.jaxprs import equations
from aimm_jax._base.staging import Partitioned
from aimm_jax._base.traced import trace, unchanging
from tests.checks import KEY, assert_evidence, assert_moments, target_of

START = aimm.Normal(0.0, 2.0)
STORE = {"mean": 0.0}


def traced(function):
    return trace(lambda f, x: f(x), Partitioned(function), jax.eval_shape(lambda: jnp.zeros(())))


def from_environment(x):
    return x - float(os.environ["AIMM_TEST_MEAN"])


def from_import(x):
    import aimm_test_settings

    return x - aimm_test_settings.mean


def from_file(x):
    return x - float(STORE["path"].read_text())


@jax.jit
def from_jitted(x):
    return x - STORE["mean"]


def body(total, _):
    return total - STORE["mean"], None


def from_loop(x):
    return jax.lax.scan(body, x, length=1)[0]


@pytest.mark.parametrize(
    "function", [from_environment, from_import, from_file, from_jitted, from_loop]
)
def test_a_changed_value_is_seen_wherever_it_is_read(function, monkeypatch, tmp_path):
    monkeypatch.setitem(STORE, "path", tmp_path / "mean")
    for mean in 0.0, 5.0:
        monkeypatch.setenv("AIMM_TEST_MEAN", str(mean))
        monkeypatch.setitem(sys.modules, "aimm_test_settings", types.SimpleNamespace(mean=mean))
        monkeypatch.setitem(STORE, "mean", mean)
        STORE["path"].write_text(str(mean))
        assert traced(function)(1.0) == 1 - mean


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, jax.checkpoint])
def test_an_array_that_is_edited_in_place_is_read_again(wrap):
    data, kept = np.zeros(3), []
    for value in 1, 2:
        data[:] = value
        kept.append(traced(lambda x: wrap(lambda x: jnp.sum(jnp.maximum(x * data, 0)))(x)))
        assert kept[-1](1.0) == 3 * value


def test_closures_of_one_shape_share_a_form_and_others_do_not():
    def closure(mean, rows, power=2.0):
        return traced(lambda x: jnp.sum(jnp.logaddexp(x, rows) ** power) - mean).form

    assert closure(0.0, np.zeros(3)) == closure(5.0, np.ones(3))
    assert closure(0.0, np.zeros(3)) != closure(0.0, np.zeros(4))
    assert closure(0.0, np.zeros(3)) != closure(0.0, np.zeros(3), 3.0)


def test_a_callback_counts_by_its_code_and_what_it_holds():
    def calling(held):
        return traced(lambda x: jax.pure_callback(lambda x: x + held[0], x, x))

    one, other = [1.0], [1.0]
    assert calling(one).form == calling(one).form != calling(other).form
    other[0] = 2.0
    assert calling(one)(0.0) == 1 and calling(other)(0.0) == 2


def test_while_nothing_changes_a_function_is_traced_once():
    def function(x):
        calls.append(x)
        return x

    calls, call = [], lambda f, x: f(x)
    with unchanging():
        for _ in range(2):
            trace(call, Partitioned(function), jax.ShapeDtypeStruct((), float))
    assert len(calls) == 1


def test_the_digest_is_the_same_in_another_process():
    code = "from tests.base.test_traced import *; print(traced(from_loop).form.digest.hex())"
    found = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"JAX_ENABLE_X64": "1"}, capture_output=True
    )
    assert found.stdout.decode().strip() == traced(from_loop).form.digest.hex()


@pytest.mark.parametrize(("chosen", "expected"), [(None, "HIGHEST"), ("tensorfloat32", "HIGH")])
def test_a_users_products_have_full_precision_unless_they_have_chosen(chosen, expected):
    with jax.default_matmul_precision(chosen):
        target = target_of(lambda x: -x @ jnp.eye(2) @ x, aimm.Normal(np.zeros(2), 1))
        jaxpr = jax.make_jaxpr(target.differentiate)(np.zeros((3, 2))).jaxpr
    products = [e for e in equations(jaxpr) if e.primitive.name == "dot_general"]
    assert {p.name for e in products for p in e.params["precision"]} == {expected}


def test_a_new_closure_gives_its_own_answer_and_compiles_nothing(caplog):
    def fit(mean):
        return aimm.sample(lambda x: norm.logpdf(x, mean), START, key=KEY)

    assert_moments(fit(0.0).draws, 0, 1)
    with jax.log_compiles():
        result = fit(3.0)
    assert "Compiling" not in caplog.text
    assert_moments(result.draws, 3, 1)


def with_scan(x):
    return jax.lax.scan(lambda total, half: (total - half * x**2, None), 0.0, np.full(2, 0.25))[0]


def with_reference(x):
    total = jax.new_ref(0.0)
    total[...] -= jax.lax.fori_loop(0, 2, lambda _, s: s + jax.checkpoint(jnp.square)(x) / 4, 0.0)
    return total[...]


@pytest.mark.parametrize("logdensity", [with_scan, with_reference])
def test_loops_and_references_give_an_answer(logdensity):
    assert_evidence(aimm.sample(logdensity, START, key=KEY), np.log(2 * np.pi) / 2)
