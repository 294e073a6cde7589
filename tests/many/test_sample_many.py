import os
import subprocess
import sys
import threading
import warnings
from pathlib import Path
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh

import aimm_jax as aimm
from aimm_jax._base.programs import numerical
from aimm_jax._many import schedulers
from tests.checks import KEY
from tests.many import squares
from tests.many.squares import SETS, SETTINGS, START, VOID, assert_right, fit
from tests.run.small import assert_identical

# Set 1 has no support, and set 3 cannot be traced.
MIXED = [SETS[0], VOID, SETS[2], "no data", SETS[4], np.array([3.0, 3.5])]


def keys_of(*indices):
    return jnp.stack([jax.random.fold_in(KEY, i) for i in indices])


@pytest.fixture(scope="module")
def fits():
    return fit()


@pytest.fixture(scope="module")
def mixed():
    with pytest.warns(aimm.SamplingWarning) as caught:
        return fit(MIXED), caught


@pytest.fixture
def abreast(monkeypatch):
    """The way of an accelerator: four sets in each `vmap`. Also the real calls in each batch."""
    sizes, make = [], schedulers.InBatches._make

    def counted(self, compiled, width, calls):
        assert width == 4
        sizes.append((calls[0].program.function.__name__, len(calls)))
        make(self, compiled, width, calls)

    monkeypatch.setitem(schedulers._MOST_EACH, True, 4)
    monkeypatch.setattr(schedulers.InBatches, "_make", counted)
    return Mesh(jax.devices()[:1], "sets"), sizes


@pytest.mark.slow
def test_each_set_has_its_own_answer(fits):
    for result, y in zip(fits, SETS, strict=True):
        assert_right(result, y)
    assert fits.ok.tolist() == [True] * 5
    assert fits.log_evidence.tolist() == [float(result.log_evidence) for result in fits]
    assert [len(fits[i].modes()) for i in (0, 1)] == [2, 1]
    assert fits[-1] is fits[4]
    assert fits[1:3].log_evidence.tolist() == fits.log_evidence[1:3].tolist()
    assert repr(fits).endswith("All checks passed.")


@pytest.mark.slow
def test_a_set_is_a_call_of_sample(fits):
    alone = aimm.sample(squares.logdensity, START, key=keys_of(2)[0], args=SETS[2], **SETTINGS)
    np.testing.assert_allclose(fits[2].draws, alone.draws, atol=1e-5)


@pytest.mark.slow
def test_no_answer_depends_on_its_neighbours(fits, mixed):
    for i in 0, 2, 4:
        assert_identical(mixed[0][i], fits[i])
    assert_identical(fit([SETS[3]], key=keys_of(3))[0], fits[3])


@pytest.mark.slow
def test_a_failure_spoils_no_other_set_and_is_told_once(mixed):
    fits, (warning,) = mixed
    assert fits.ok.tolist() == [True, False, True, False, True, True]
    assert np.isnan(fits.log_evidence).tolist() == (~fits.ok).tolist()
    assert fits[1].status == aimm.Status.NO_SUPPORT
    assert list(fits.errors) == [3] and isinstance(fits.errors[3], TypeError)
    with pytest.raises(AttributeError, match="no `draws`, since its run raised TypeError"):
        _ = fits[3].draws
    assert_right(fits[5], MIXED[5])
    assert warning.filename == squares.__file__
    for part in "2 of 6 data sets should not be trusted: 1, 3.", "No point", "Set 3 raised":
        assert part in str(warning.message)


@pytest.mark.slow
def test_the_table_and_the_summary(mixed):
    fits = mixed[0]
    table = fits.to_dataframe()
    assert table.status.tolist() == ["ok", "NO_SUPPORT", "ok", "TypeError", "ok", "ok"]
    np.testing.assert_array_equal(table.log_evidence, fits.log_evidence)
    (means,) = table.filter(like=" mean").to_numpy().T
    assert means[2] == pytest.approx(np.mean(fits[2].draws)) and np.isnan(means[[1, 3]]).all()
    rows = fits.summary(max_rows=3).splitlines()[1:5]
    assert [row.split()[0] for row in rows] == ["1", "3", "0", "..."]
    assert "NO_SUPPORT" in fits._repr_html_()


@pytest.mark.slow
def test_a_checkpoint_keeps_the_finished_sets(fits, tmp_path, monkeypatch, capsys):
    folder = tmp_path / "fits"

    def sample(**options):
        if options["args"] is SETS[4]:
            raise KeyboardInterrupt
        return aimm.sample(**options)

    threads = threading.active_count()
    with mock.patch("aimm_jax._many.sample", sample), pytest.raises(KeyboardInterrupt):
        fit(checkpoint=folder)
    assert threading.active_count() <= threads + 1
    for resumed, unbroken in zip(fit(checkpoint=folder), fits, strict=True):
        assert_identical(resumed, unbroken)

    monkeypatch.setattr(aimm.PopulationAIMM, "warm_up", None)
    monkeypatch.setattr(aimm.PopulationAIMM, "precompile", lambda *_: None)
    with pytest.warns(aimm.SamplingWarning, match="Set 1 raised .* another model or call"):
        changed = fit([SETS[0], SETS[0], *SETS[2:]], checkpoint=folder, progress=True)
    assert changed.ok.tolist() == [True, False, True, True, True]
    assert_identical(changed[4], fits[4])
    bar = capsys.readouterr().err.split("\r")[-1]
    assert "5/5" in bar and "1 not ok" in bar


@pytest.mark.slow
def test_each_set_has_its_own_warm_start_and_budget(fits):
    method = aimm.PopulationAIMM(num_walkers=256, capacity=8, search_effort=0)
    again = fit(warm_start=fits, method=method, max_evaluations=20_000)
    for result, y in zip(again, SETS, strict=True):
        assert_right(result, y)
        assert 8000 < result.num_evaluations <= 20_000


@pytest.mark.slow
def test_sets_go_together_and_only_some_go_on(abreast):
    mesh, sizes = abreast

    def checked(x, y):
        return squares.logdensity(x, eqx.error_if(y["values"], y["weight"] < 0, "Bad weight."))

    def run(sets, weights):
        args = [{"values": y, "weight": w} for y, w in zip(sets, weights, strict=True)]
        return fit(args, checked, mesh=mesh)

    fits = run(SETS, [1.0] * 5)
    for result, y in zip(fits, SETS, strict=True):
        assert_right(result, y)
    assert ("_evaluate_batch", 4) in sizes
    # Five sets make two passes, with some more rounds for those that need them.
    assert len(sizes) < 3 * sum(size for _, size in sizes) / len(SETS)
    sizes.clear()
    with pytest.warns(aimm.SamplingWarning, match="(?s)2 of 5.*Set 3 raised.*Bad weight"):
        others = run([SETS[0], VOID, *SETS[2:]], [1.0, 1.0, 1.0, -1.0, 1.0])
    for i in 0, 2, 4:
        assert_identical(others[i], fits[i])
    assert sum(size for name, size in sizes if name == "judge_modes") == 3


def test_a_batch_narrows_to_fit_in_memory(monkeypatch):
    double, found = numerical(lambda x: 2 * x), {}

    def task(i):
        scheduler.admit(1, 1)
        found[i] = double(np.full(1000, float(i)))

    monkeypatch.setitem(schedulers._MOST_EACH, True, 8)
    # A call takes 16,000 bytes, in and out.
    monkeypatch.setattr(schedulers, "available_bytes", lambda: 2 * 40_000)
    scheduler = schedulers.InBatches(task, list(range(7)), None)
    scheduler.work()
    assert [width for _, width in scheduler._compiled.values()] == [2]
    assert {i: set(x) for i, x in found.items()} == {i: {2.0 * i} for i in range(7)}


@pytest.mark.slow
def test_a_mesh_shards_the_sets_and_exchanges_nothing():
    script = "import tests.conftest, tests.many.squares as s; s.on_four_devices()"
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"}
    command, root = [sys.executable, "-c", script], Path(__file__).parents[2]
    subprocess.run(command, cwd=root, env=environment, check=True, timeout=900)


@pytest.mark.slow
def test_models_of_one_shape_share_their_programs(lenient):
    import numpyro
    import numpyro.distributions as dist

    def model(y):
        x = numpyro.sample("x", dist.Normal(0.5, 1))
        numpyro.sample("y", dist.Normal(x**2, 1), obs=y)

    fits = aimm.sample_many([aimm.from_numpyro(model, y) for y in SETS], key=KEY, **SETTINGS)
    for result, y in zip(fits, SETS, strict=True):
        assert_right(result, y, squares.log_constant(y))
    assert "x mean" in fits.to_dataframe()


@pytest.mark.slow
def test_a_black_box_is_called_in_the_callers_thread():
    threads = set()

    def density(x, y):
        threads.add(threading.get_ident())
        return -((x - 0.5) ** 2 + np.sum((y - x**2) ** 2)) / 2

    for result, y in zip(fit(SETS[:2], aimm.black_box(density)), SETS, strict=False):
        assert_right(result, y)
    assert threads == {threading.get_ident()}


def test_batches_of_factorisations_take_turns():
    """Two at once can hang on two cores, so this looks at the turn and does not try it."""

    def overlaps(function):
        program, is_locked = numerical(function), []
        scheduler = schedulers.InThreads(lambda _: program(np.tile(np.eye(20), (64, 1, 1))), [0])

        def wait(outputs):
            is_locked.append(not scheduler._turn.acquire(False) or scheduler._turn.release())

        with mock.patch.object(jax, "block_until_ready", wait):
            scheduler.work()
        return not is_locked[-1]

    assert overlaps(lambda x: jnp.linalg.cholesky(x[0]))
    assert not overlaps(lambda x: jax.lax.map(jnp.linalg.cholesky, x.reshape(2, 32, 20, 20)))
    assert not overlaps(jnp.fft.fft)


def test_many_shapes_get_advice():
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="5 different"):
        fit([np.zeros(n) for n in (1, 2, 3, 4, 5, 5)])


def test_no_sets_give_no_fits():
    assert len(fit([])) == 0 and fit([]).ok.shape == (0,) and "0" in repr(fit([]))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"args": np.zeros((3, 5))}, TypeError, "must be a list with one item for each"),
        ({"args": None}, TypeError, "or `logdensity` a list of models"),
        ({"density": [squares.logdensity] * 2}, ValueError, "5 data sets, but `logdensity` has 2"),
        ({"key": 0}, TypeError, "`key` must be one JAX key"),
        ({"key": jax.random.split(KEY)}, ValueError, "5 data sets, but `key` has 2"),
        ({"throw": False}, TypeError, "no `throw`"),
        ({"num_chains": 0}, ValueError, "`num_chains`"),
        ({"num_samples": 5}, TypeError, "num_samples"),
        ({"checkpoint": __file__}, ValueError, "path of a folder"),
        ({"mesh": Mesh(jax.devices()[:1], "a"), "max_seconds": 1}, ValueError, "Drop `mesh`"),
    ],
)
def test_bad_input_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        fit(**options)


def test_results_that_memory_cannot_hold_are_refused(monkeypatch):
    monkeypatch.setattr(schedulers, "available_bytes", lambda: 10**6)
    with pytest.raises(MemoryError, match="The results of 5 data sets"):
        fit()


def test_it_is_refused_under_jit():
    with pytest.raises(ValueError, match="only outside"):
        jax.jit(lambda y: fit([y]).ok)(SETS[0])
