"""What can be known without the hardware: the programs that a GPU and a TPU would be given."""

import contextlib
import json
import os
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import aimm_jax as aimm
from aimm_jax._base.jaxprs import may_wait
from aimm_jax._base.staging import replace
from aimm_jax._default.draw import Chart, Moves, local_move
from aimm_jax._method import Plan
from aimm_jax._moves.independence import Points
from aimm_jax._proposal.curved import Curved
from aimm_jax._proposal.mixture import Mixture
from benchmarks.costs import widths
from tests.checks import KEY, assert_evidence, assert_moments, target_of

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
    """Its own product must be made in full precision too."""
    return jnp.sum(jnp.log(x)) - x @ (1 / scale)


def lower(function, *arguments):
    """The jaxpr, and the program's text for each platform."""
    traced = jax.jit(function).trace(*arguments)
    texts = {p: traced.lower(lowering_platforms=(p,)).as_text() for p in PLATFORMS}
    return traced.jaxpr.jaxpr, texts


def run(key, dimension=DIMENSION, **options):
    return aimm.sample(
        logdensity,
        aimm.StudentT(5.0, np.ones(dimension), 2.0),
        key=key,
        args=np.linspace(1, 2, dimension),
        bounds=(0.0, 50.0),
        periodic=np.arange(dimension) == 0,
        throw=False,
        **options,
    )


@pytest.fixture(scope="module", params=METHODS)
def program(request):
    with on_accelerator():
        return lower(lambda key: run(key, method=METHODS[request.param]), KEY)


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


def long_narrow_scans(jaxpr, length):
    """The scans of this `length` or more in which no array has a thousand values."""

    def width(scan):
        return max(v.aval.size for e in equations(scan.params["jaxpr"].jaxpr) for v in e.outvars)

    scans = (e for e in equations(jaxpr) if e.primitive.name == "scan")
    return [scan for scan in scans if scan.params["length"] >= length and width(scan) < 1000]


@pytest.mark.slow
def test_thousands_of_chains_make_no_long_narrow_scan():
    with on_accelerator():
        jaxpr = jax.make_jaxpr(lambda key: run(key, num_chains=4096, num_draws=256))(KEY).jaxpr
    (steps,) = {scan.params["length"] for scan in scans_of(jaxpr, "accept_in_turn")}
    assert steps <= 32
    assert not long_narrow_scans(jaxpr, 256)
    narrow = jax.make_jaxpr(lambda x: jax.lax.scan(lambda c, r: (c + r, c), x[0], x))
    assert long_narrow_scans(narrow(np.ones((256, 4))).jaxpr, 256)


@pytest.mark.slow
def test_no_factorisation_of_ours_can_hang_a_mesh_of_cpus():
    found = equations(jax.make_jaxpr(lambda key: run(key, dimension=24))(KEY).jaxpr)
    plain = [e for e in found if not list(jax.extend.core.jaxprs_in_params(e.params))]
    assert "cholesky" in {e.primitive.name for e in plain}
    assert {e.primitive.name for e in plain if may_wait(mock.Mock(eqns=[e]))} <= {"fft"}


def funnel(x):
    return norm.logpdf(x[0], 1.0, 1.5) + norm.logpdf(x[1:], 2.0, jnp.exp(x[0] / 2)).sum()


@pytest.fixture(scope="module")
def wide():
    with widths.as_accelerator(), widths.counting() as counts:
        return aimm.sample(funnel, aimm.Normal(np.zeros(4), 3.0), key=KEY), counts


@pytest.mark.slow
def test_a_run_at_an_accelerators_sizes_is_right(wide):
    assert_evidence(wide[0], 0.0)
    assert_moments(wide[0].draws[..., 0], 1.0, 1.5)
    assert np.min(wide[0].ess) > 10_000


@pytest.mark.slow
def test_it_makes_few_steps_and_waits(wide):
    counts = wide[1]
    assert counts.steps["shape"] and counts.steps.total() <= 1500
    assert counts.rounds <= counts.waits.total() <= 60


@pytest.mark.slow
def test_its_checkpoint_resumes_on_a_cpu(tmp_path):
    options = {"key": KEY, "checkpoint": tmp_path / "run.npz"}
    with widths.as_accelerator():
        made = aimm.sample(lambda x: norm.logpdf(x, 2.0), aimm.Normal(0.0, 3.0), **options)
    resumed = aimm.sample(lambda x: norm.logpdf(x, 2.0), aimm.Normal(0.0, 3.0), **options)
    np.testing.assert_array_equal(resumed.draws, made.draws)


def test_no_transition_has_a_branch_or_a_loop_but_the_leapfrog():
    with on_accelerator():
        target = target_of(funnel, aimm.Normal(np.zeros(4), 3.0))
        mixture = replace(Mixture.empty(64, 4, 18), curved=Curved.blank(4).alone())

        def transition(mixture, is_flow):
            move = local_move(target, mixture, Chart.of(jnp.eye(4), is_flow))
            return move(KEY, Points.blank((1024,), 4), Moves.none(4))

        for is_flow in True, False:
            found = equations(jax.make_jaxpr(transition, static_argnums=1)(mixture, is_flow).jaxpr)
            # A choice among platforms is made before the program is compiled.
            names = [e.primitive.name for e in found if not e.params.get("branches_platforms")]
            assert [name for name in names if name in ("cond", "while")] == ["while"]


@pytest.mark.parametrize(
    "call",
    [
        lambda: aimm.sample(logdensity, 1.0, args=[1.0], key=KEY),
        lambda: aimm.sample_many(logdensity, 1.0, args=[1.0], key=KEY),
        lambda: aimm.kernel(logdensity, 1.0, args=[1.0]),
        lambda: aimm.numpyro_kernel(lambda: None),
    ],
)
def test_float64_on_a_tpu_is_refused(call):
    with (
        mock.patch.object(jax, "default_backend", return_value="tpu"),
        pytest.raises(ValueError, match="A TPU has no float64"),
    ):
        call()


@pytest.mark.slow
@pytest.mark.skipif("AIMM_LIBTPU" not in os.environ, reason="needs libtpu; see .ci/run")
@pytest.mark.parametrize("case", ["default", "paper", "catalogue"])
def test_a_tpus_compiler_takes_the_programs(case, tmp_path):
    root = Path(__file__).parents[1]
    environment = os.environ | {
        # Without this, libtpu looks for a cloud's metadata server.
        "TPU_SKIP_MDS_QUERY": "1",
        "PYTHONPATH": os.pathsep.join([str(root), os.environ["AIMM_LIBTPU"]]),
        "TPU_LOG_DIR": str(tmp_path),
        "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": "4" if case == "catalogue" else "1",
        "JAX_EXEC_TIME_OPTIMIZATION_EFFORT": "-1",
        "JAX_ENABLE_COMPILATION_CACHE": "0",
    }
    command = [sys.executable, "-m", "tests.tpu", case]
    output = subprocess.check_output(command, cwd=root, env=environment, text=True, timeout=1800)
    sizes = json.loads(output.splitlines()[-1])
    assert all(size > 0 for size in sizes.values())
    if case == "catalogue":
        assert {"_evaluate_batch", "grow", "_move", "_diagnose"} <= sizes.keys()
