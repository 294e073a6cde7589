"""`has_aux`: each draw's derived values are those of the call that made it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._target.host import BLANK, Derived
from aimm_jax._target.model import Labels, Model
from tests.checks import KEY
from tests.run import small


def derive(x, xp=jnp):
    return {"outer": x[..., None] * x[..., None, :], "signs": (x[..., 0] > 0, xp.argmax(x, -1))}


def with_aux(position, centre):
    return small.logdensity(position, centre), derive(position["x"])


class Box:
    """Like many a likelihood, it has no `aux` to give where it is zero, and reuses a buffer."""

    def __init__(self):
        self.calls, self.buffer = 0, np.zeros((2, 2))

    def __call__(self, position, centre):
        self.calls += 1
        z = (position["x"] - centre) / small.SCALE
        if z.min() < -5:
            return -np.inf if z[0] < -5 else (-np.inf, None)
        aux = derive(position["x"], np)
        self.buffer[:] = aux["outer"]
        return np.sum(-z - np.exp(-z)), aux | {"outer": self.buffer}


def assert_derived(result):
    expected = derive(np.asarray(result.draws["x"]), np)
    jax.tree.map(functools.partial(np.testing.assert_allclose, strict=True), result.aux, expected)


def resumed_from_two_steps(path, **options):
    result, copies = small.copies_at_each_step(path, has_aux=True, **options)
    assert_derived(result)
    for content in copies[3], copies[-2]:
        path.write_bytes(content)
        small.assert_identical(small.run(checkpoint=path, has_aux=True, **options), result)
    return result


@pytest.mark.slow
def test_a_black_box_keeps_its_aux_with_no_extra_call(tmp_path):
    box = Box()
    model = Model(
        aimm.black_box(box),
        aimm.Normal({"x": np.zeros(2)}, 4.0),
        small.CENTRE,
        lambda x, _: x,
        Labels(),
    )
    options = {"density": model, "args": None, "num_draws": 500}
    result = small.run(has_aux=True, **options)
    assert box.calls == result.num_evaluations
    small.assert_identical(resumed_from_two_steps(tmp_path / "run.npz", **options), result)
    result.save(tmp_path / "result.npz")
    assert_derived(aimm.Result.load(tmp_path / "result.npz"))


@pytest.mark.slow
def test_a_function_of_jax_keeps_its_aux_with_no_extra_evaluation(tmp_path, monkeypatch):
    path, method = tmp_path / "run.npz", small.PAPER
    result = resumed_from_two_steps(path, density=with_aux, method=method)
    assert result.num_evaluations == small.run(method=method).num_evaluations

    def other_aux(position, centre):
        return small.logdensity(position, centre), derive(2 * position["x"])

    options = {"key": jax.random.key(7), "args": small.CENTRE, "num_draws": 6000}
    start = aimm.Normal({"x": np.zeros(2)}, 4.0)
    with pytest.raises(ValueError, match="its trace is another"):
        aimm.sample(other_aux, start, method=method, checkpoint=path, has_aux=True, **options)
    monkeypatch.setattr("aimm_jax._run.checkpoint._tracer", lambda: "another version of JAX")
    with pytest.warns(aimm.SamplingWarning) as caught:
        aimm.sample(other_aux, start, method=method, checkpoint=path, has_aux=True, **options)
    assert "`aux` has changed" in str(caught[0].message)


@pytest.mark.slow
def test_aux_follows_a_flow_and_a_budget():
    def funnel(position):
        x = position["x"]
        log_density = -(x[0] ** 2) / 18 - jnp.sum(x[1:] ** 2 * jnp.exp(-x[0]) + x[0]) / 2
        return log_density, derive(x)

    start = aimm.Normal({"x": np.zeros(6)}, 2.0)
    result = small.run(
        funnel, start, args=None, has_aux=True, max_evaluations=150_000, num_draws=40_000
    )
    assert result.num_evaluations <= 150_000 and result.status & aimm.Status.BUDGET_REACHED
    assert result.mixture.curved.share > 0
    assert_derived(result)


@pytest.mark.parametrize("method", [aimm.PopulationAIMM(), aimm.AIMM(ergodic=aimm.Compact())])
def test_every_branch_of_a_method_carries_aux(method):
    """Tracing takes the branches that few runs do."""
    run = functools.partial(small.run, with_aux, has_aux=True, method=method, throw=False)
    assert jax.eval_shape(lambda key: run(key=key), KEY).aux["outer"].shape == (4, 6000, 2, 2)


def test_a_black_box_with_aux_is_refused_under_jit():
    with pytest.raises(ValueError, match="`has_aux` works with a `black_box` only outside"):
        jax.eval_shape(lambda key: small.run(aimm.black_box(Box()), key=key, has_aux=True), KEY)


def test_the_host_keeps_only_the_rows_in_use():
    derived = Derived()
    first, second = derived.add({"y": np.arange(3)}, 3), derived.add({"y": np.array([0.5])}, 1)
    derived.keep_only(np.array([first[2], second[0], BLANK]))
    assert len(derived.to_arrays()[0]) == 2
    found = derived.look_up(np.array([second[0], BLANK, first[2]]))
    np.testing.assert_array_equal(found["y"], [0.5, np.nan, 2])
    with pytest.raises(ValueError, match="same structure and shapes"):
        derived.add({"y": np.zeros((1, 2))}, 1)
