"""Every release must open the files that earlier ones wrote, on any machine."""

import io
import shutil

import jax
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._results import file as result_file
from aimm_jax._running import checkpoint
from tests.running import small
from tests.running.write_kept import CALLS, KEPT, RESULT_DRAWS


def evaluations(file):
    with np.load(file) as saved:
        return saved["state.report.tally.num_evaluations"]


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
