"""Every release must open the files that earlier ones wrote, on any machine."""

import io
import shutil

import chex
import jax
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._result import file as result_file
from aimm_jax._run import checkpoint
from tests.checks import ERRORS, assert_evidence, assert_mean
from tests.run import curved, small
from tests.run.write_kept import CALLS, KEPT, RESULT_DRAWS


def evaluations(file):
    with np.load(file) as saved:
        (name,) = {f"state.report.{old}.num_evaluations" for old in ("tally", "counters")} & {
            *saved
        }
        return saved[name]


@pytest.mark.parametrize("version", range(1, checkpoint.FORMAT.version + 1))
@pytest.mark.parametrize("name", CALLS)
def test_a_kept_checkpoint_resumes(tmp_path, version, name):
    kept, path = KEPT / f"checkpoint-{version}-{name}.npz", tmp_path / "run.npz"
    shutil.copyfile(kept, path)
    result, copies = small.copies_at_each_step(path, **CALLS[name][0])
    assert evaluations(io.BytesIO(copies[0])) > evaluations(kept), "it began again"
    small.assert_right(result)
    with np.load(kept) as saved:
        assert ("record.thin" in saved) == (name in ("drawing", "keeping"))
        if "record.thin" in saved:
            made = int(saved["record.num_transitions"] // saved["record.thin"])
            before = saved["record.kept.position"][:, :made]
            assert made > 0
            np.testing.assert_array_equal(result.draws["x"][:, :made], before)


def test_a_first_checkpoint_of_an_angle_goes_on_under_its_logit(tmp_path):
    kept, path = KEPT / "checkpoint-1-turning.npz", tmp_path / "run.npz"
    shutil.copyfile(kept, path)
    options = {"bounds": (-40.0, 80.0), "periodic": True, "checkpoint": path}
    result = small.run(**options)
    small.assert_right(result)
    small.assert_identical(result, small.run(**options))
    with np.load(kept) as saved:
        before = saved["record.kept.position"][
            :, : saved["record.num_transitions"] // saved["record.thin"]
        ]
    assert before.size and not result.mixture.space.box.is_unrolled
    expected = result.mixture.space.to_position(before)[0]["x"]
    np.testing.assert_allclose(result.draws["x"][:, : before.shape[1]], expected)


@pytest.mark.parametrize("version", range(1, result_file.FORMAT.version + 1))
def test_a_kept_result_loads(version):
    result = aimm.Result.load(KEPT / f"result-{version}.npz")
    assert result.draws["x"].shape == (4, RESULT_DRAWS, 2)
    small.assert_right(result)
    values = jax.vmap(small.logdensity, (0, None))({"x": result.draws["x"][0]}, small.CENTRE)
    np.testing.assert_allclose(result.logdensity[0], values)
    np.testing.assert_array_equal(result.mixture.space.box.low, [-100, -100])
    assert "x[1]" in result.summary()


def test_a_kept_result_in_many_dimensions_loads():
    result = aimm.Result.load(KEPT / "result-3-wide.npz")
    assert result.draws["x"].shape == (4, 32, 161) and "x[0]" in result.summary()
    assert abs(result.log_evidence - 80.5 * np.log(2 * np.pi)) < ERRORS * result.log_evidence_error


def test_an_old_result_is_a_pytree_like_a_new_one():
    old, new = (aimm.Result.load(KEPT / f"result-{version}.npz") for version in (3, 4))
    chex.assert_trees_all_equal_shapes_and_dtypes(old, new)


@pytest.mark.parametrize("version", [2, 3])
def test_a_kept_result_with_a_warp_has_the_same_density_and_saves_again(tmp_path, version):
    kept = KEPT / f"result-{version}-funnel.npz"
    aimm.Result.load(kept).save(tmp_path / "again")
    with np.load(KEPT / f"log-prob-{version}-funnel.npz") as known:
        for path in kept, tmp_path / "again":
            mixture = aimm.Result.load(path).mixture
            np.testing.assert_allclose(mixture.log_prob(known["points"]), known["values"])
    points = mixture.sample(jax.random.key(0), 4000)
    weights = np.exp(jax.vmap(curved.funnel)({"x": points}, None) - mixture.log_prob(points))
    assert_mean(weights.reshape(4, -1), np.exp(curved.FUNNEL_LOG_EVIDENCE))


def resume(tmp_path, name, stage, version=2):
    path = tmp_path / "run.npz"
    if not path.exists():
        shutil.copyfile(KEPT / f"checkpoint-{version}-{name}-{stage}.npz", path)
    return curved.run(getattr(curved, name), checkpoint=path)


@pytest.mark.parametrize("name", ["funnel", "ring"])
def test_a_finished_checkpoint_with_a_warp_gives_its_result_again(tmp_path, name):
    before = aimm.Result.load(KEPT / f"result-2-{name}.npz")
    for _ in range(2):
        result = resume(tmp_path, name, "finished")
        np.testing.assert_array_equal(result.draws["x"], before.draws["x"])
        np.testing.assert_allclose(result.log_evidence, before.log_evidence)
        some = before.draws["x"][0, :8]
        np.testing.assert_allclose(result.mixture.log_prob(some), before.mixture.log_prob(some))


@pytest.mark.parametrize(
    ("version", "name"),
    [(2, "funnel"), pytest.param(2, "ring", marks=pytest.mark.slow), (3, "funnel")],
)
def test_a_checkpoint_that_was_drawing_under_a_warp_keeps_its_draws(tmp_path, version, name):
    result, before = (
        resume(tmp_path, name, "keeping", version),
        aimm.Result.load(KEPT / f"result-{version}-{name}.npz"),
    )
    with np.load(KEPT / f"checkpoint-{version}-{name}-keeping.npz") as saved:
        subchains = int(saved["state.report.num_subchains"])
        made = int(saved["record.num_transitions"] // subchains // saved["record.thin"])
    now, then = (np.reshape(x.draws["x"], (4, subchains, -1, 5)) for x in (result, before))
    assert 0 < made < now.shape[2] and np.isfinite(now).all()
    np.testing.assert_array_equal(now[:, :, :made], then[:, :, :made])
    error = np.hypot(result.log_evidence_error, before.log_evidence_error)
    assert abs(result.log_evidence - before.log_evidence) < ERRORS * error


@pytest.mark.slow
def test_a_checkpoint_that_was_warming_under_a_warp_says_that_it_begins_again(tmp_path):
    path, options = tmp_path / "run.npz", curved.options(curved.funnel)
    shutil.copyfile(KEPT / "checkpoint-2-funnel-warming.npz", path)
    given = {"key": jax.random.key(7), "args": small.CENTRE, "method": small.DEFAULT}
    given |= {"checkpoint": path, "num_draws": options["num_draws"]}
    with pytest.warns(aimm.SamplingWarning, match="begins again"):
        with pytest.raises(ValueError, match="`logdensity` has changed"):
            aimm.sample(curved.ring, curved.START, **given)
        result = aimm.sample(curved.funnel, curved.START, **given)
    assert_evidence(result, curved.FUNNEL_LOG_EVIDENCE)


@pytest.mark.slow
def test_a_checkpoint_that_was_training_its_warp_goes_on(tmp_path):
    assert_evidence(resume(tmp_path, "funnel", "warming", 3), curved.FUNNEL_LOG_EVIDENCE)
