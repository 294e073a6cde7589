"""What can be known without the hardware: the programs that a GPU and a TPU would be given."""

import contextlib
import re
from unittest import mock

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._methods.method import Plan
from tests.checks import target_of

PLATFORMS = ("cuda", "tpu")
METHODS = {
    "PopulationAIMM": aimm.PopulationAIMM(),
    "AIMM": aimm.AIMM(check_modes=False),
    "FastAIMM": aimm.FastAIMM(),
    "Unlimited": aimm.AIMM(ergodic=aimm.Unlimited(), check_modes=False),
    "Compact": aimm.AIMM(ergodic=aimm.Compact(), check_modes=False),
}
# Enough for the mixture to use matrix products wherever it can.
DIMENSION = 7
# Part of JAX's cache keys, so that no trace made here reaches a run on the CPU.
_backend = jax.make_user_context("cpu")


@contextlib.contextmanager
def on_accelerator():
    with (
        _backend("accelerator"),
        mock.patch.object(jax, "default_backend", return_value="gpu"),
        jax.enable_x64(False),
    ):
        yield


def logdensity(x, scale):
    return jnp.sum(jnp.log(x) - x / scale)


def lower(function, *arguments):
    """The jaxpr, and the program's text for each platform."""
    traced = jax.jit(function).trace(*arguments)
    texts = {p: traced.lower(lowering_platforms=(p,)).as_text() for p in PLATFORMS}
    return traced.jaxpr.jaxpr, texts


@pytest.fixture(scope="module", params=METHODS)
def program(request):
    def run(key):
        return aimm.sample(
            logdensity,
            aimm.StudentT(5.0, np.ones(DIMENSION), 2.0),
            key=key,
            args=np.linspace(1, 2, DIMENSION),
            method=METHODS[request.param],
            bounds=(0.0, 50.0),
            periodic=np.arange(DIMENSION) == 0,
            throw=False,
        )

    with on_accelerator():
        return lower(run, jax.random.key(0))


def products(text):
    return re.findall(r"stablehlo\.(?:dot|convolution).*", text)


def inexact_products(text):
    return [line for line in products(text) if line.count("HIGHEST") != 2]


def doubles(text):
    return re.findall(r"[<x]f64>", text)


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def host_calls(jaxpr):
    names = (equation.primitive.name for equation in equations(jaxpr))
    return [name for name in names if re.search("callback|debug|infeed|outfeed", name)]


def scans_of(jaxpr, *functions):
    """The scans that these functions made."""
    return [
        equation
        for equation in equations(jaxpr)
        if equation.primitive.name == "scan"
        and any(f.function_name in functions for f in equation.source_info.traceback.frames)
    ]


def branches(scan):
    bodies = jax.extend.core.jaxprs_in_params(scan.params)
    names = (equation.primitive.name for body in bodies for equation in equations(body))
    return [name for name in names if name in ("cond", "while")]


@pytest.mark.parametrize("platform", PLATFORMS)
def test_every_product_has_full_precision(program, platform):
    assert products(program[1][platform])
    assert not inexact_products(program[1][platform])


@pytest.mark.parametrize("platform", PLATFORMS)
def test_float32_mode_has_no_float64(program, platform):
    assert not doubles(program[1][platform])


def test_nothing_calls_the_host(program):
    assert not host_calls(program[0])


def test_no_independence_step_branches_or_loops(program):
    scans = scans_of(program[0], "accept_in_turn", "accept_confined")
    assert scans
    assert not [name for scan in scans for name in branches(scan)]


def test_an_accelerator_gets_larger_batches():
    plan = Plan(num_chains=4, num_warmup=None, num_transitions=10**6)

    def subchains():
        method, target = aimm.PopulationAIMM(), target_of(jnp.sin, aimm.Normal(0, 2))
        state = jax.eval_shape(lambda key: method.init(target, key, plan), jax.random.key(0))
        return method.most_subchains(state)

    with on_accelerator():
        many = subchains()
    assert many > subchains()


def test_the_checks_reject_a_program_with_each_fault():
    def faulty(x):
        def step(carry, row):
            carry = jax.lax.cond(row[0] > 0, jnp.sin, jnp.cos, carry)
            return jax.lax.while_loop(lambda c: c > 1, jnp.sqrt, carry), None

        return jax.lax.scan(step, x[0, 0], x @ x)[0]

    @jax.jit
    def calling(x):
        return jax.pure_callback(np.abs, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    jaxpr, texts = lower(faulty, np.eye(3))
    for text in texts.values():
        assert inexact_products(text)
        assert doubles(text)
    assert host_calls(jax.make_jaxpr(calling)(1.0).jaxpr)
    (scan,) = scans_of(jaxpr, "test_the_checks_reject_a_program_with_each_fault.<locals>.faulty")
    assert branches(scan) == ["cond", "while"]
