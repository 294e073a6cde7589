import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import aimm_jax as aimm
from aimm_jax._base import storage
from aimm_jax._run import checkpoint
from aimm_jax._run.run import Job
from tests.run import small


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.fixture(scope="module")
def copies(tmp_path_factory, unbroken):
    result, copies = small.copies_at_each_step(tmp_path_factory.mktemp("copies") / "run.npz")
    small.assert_identical(result, unbroken)
    return copies


@contextlib.contextmanager
def refused(path, content, match, error=ValueError):
    """The error comes before any sampling, and the file stays as it was."""
    path.write_bytes(content)
    with (
        mock.patch.object(Job, "finish", side_effect=AssertionError),
        pytest.raises(error, match=match),
    ):
        yield
    assert path.read_bytes() == content
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    "options",
    [{}, {"method": small.PAPER}, {"method": small.PAPER, "target_ess": 1000, "thin": 2}],
    ids=["default", "paper", "target_ess"],
)
def test_a_run_resumes_from_any_step_bit_for_bit(path, options):
    result, copies = small.copies_at_each_step(path, **options)
    for done in sorted({1, 2, len(copies) // 2, *range(len(copies) - 4, len(copies) + 1)}):
        path.write_bytes(copies[done - 1])
        resumed, later = small.copies_at_each_step(path, **options)
        small.assert_identical(resumed, result)
        assert later == copies[done:]
    if "target_ess" in options:
        assert result.draws["x"].shape[1] > 1000 / 2, "the record was never extended"


def test_a_run_saves_after_its_first_step_and_at_its_end(path, copies, monkeypatch):
    monkeypatch.setattr(checkpoint, "_LEAST_WAIT", 1e9)
    monkeypatch.setattr(checkpoint, "_MOST_WAIT", 1e9)
    saved, write = [], storage.Format.write

    def write_and_copy(*arguments):
        write(*arguments)
        saved.append(path.read_bytes())

    monkeypatch.setattr(storage.Format, "write", write_and_copy)
    small.run(checkpoint=str(path))
    assert saved == [copies[0], copies[-1]]


def test_numpy_opens_the_file_without_pickle(path, copies):
    path.write_bytes(copies[-1])
    with np.load(path, allow_pickle=False) as saved:
        assert saved["record.kept.position"].shape[::2] == (4, 2)
        assert all(saved[name].dtype.kind in "biuf" for name in saved if name != "header.json")


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"key": jax.random.key(1)}, r"`key` was \[0, 7\], and is now \[0, 1\]"),
        ({"args": small.CENTRE + 1e-9}, "`args` was"),
        ({"method": small.PAPER}, "`method` was PopulationAIMM.* now FastAIMM"),
        ({"method": aimm.PopulationAIMM(num_walkers=256, capacity=9)}, "capacity=9"),
        ({"num_chains": 2}, "`num_chains` was 4"),
        ({"num_draws": 7000}, "`num_draws` was 6000"),
        ({"num_warmup": 500}, "`num_warmup` was None"),
        ({"target_ess": 100}, "`target_ess` was None"),
        ({"thin": 2}, "`thin` was 1"),
        ({"density": lambda x, _: (x["x"][0], 1), "has_aux": True}, "`has_aux` was False"),
        ({"start": {"x": np.zeros(2)}, "bounds": (-50, None)}, "`bounds` was None"),
        ({"start": aimm.Normal({"x": 0.0}, 4.0)}, "the shape of the position"),
        ({"start": aimm.Normal({"x": np.zeros(2)}, 4.01)}, "`start` has changed"),
    ],
)
def test_the_file_of_another_call_is_refused(path, copies, options, match):
    with refused(path, copies[3], match):
        small.run(checkpoint=path, **options)


def tilted(position, centre):
    return small.logdensity(position, centre) + 1e-4 * position["x"][0]


def cut_short(position, centre):
    return jnp.where(position["x"][0] < 2, small.logdensity(position, centre), -jnp.inf)


@pytest.mark.parametrize("density", [tilted, cut_short])
@pytest.mark.parametrize("step", [0, -1])
def test_the_file_of_another_density_is_refused(path, copies, density, step):
    with refused(path, copies[step], "`logdensity` has changed"):
        small.run(density, checkpoint=path)


@pytest.mark.parametrize(
    "method",
    [small.DEFAULT, pytest.param(small.PAPER, marks=pytest.mark.slow)],
    ids=["default", "paper"],
)
def test_the_file_of_a_narrower_support_is_refused(path, method):
    copies = small.copies_at_each_step(path, density=cut_short, method=method)[1]
    for content in copies[0], copies[-1]:
        with refused(path, content, "its support is wider"):
            small.run(checkpoint=path, method=method)
    assert small.run(cut_short, checkpoint=path, method=method).draws["x"][..., 0].max() < 2


def with_far_mode(log_weight):
    def density(position, centre):
        far = log_weight - jnp.sum((position["x"] - 9) ** 2) / 0.18
        return jnp.logaddexp(small.logdensity(position, centre), far)

    return density


def test_a_change_where_the_run_has_no_point_is_refused(path):
    content = small.copies_at_each_step(path, density=with_far_mode(-1e4))[1][-1]
    with refused(path, content, "its trace is another"):
        small.run(with_far_mode(-9e3), checkpoint=path)


@pytest.mark.slow
def test_a_black_box_must_have_its_old_value_at_a_mode_that_was_too_light_to_draw(path):
    def box(weight):
        def logdensity(x):
            light = np.log(weight) + stats.norm.logpdf(x, 8, 0.3)
            return np.logaddexp(stats.norm.logpdf(x, -5), light)

        return aimm.black_box(logdensity, vectorized=True)

    options = {"key": jax.random.key(0), "checkpoint": path}
    aimm.sample(box(1e-6), aimm.Normal(0.0, 8.0), **options)
    with refused(path, path.read_bytes(), "`logdensity` has changed"):
        aimm.sample(box(9), aimm.Normal(0.0, 8.0), **options)


def test_the_same_density_resumes_where_other_code_traces_it_otherwise(
    path, copies, unbroken, monkeypatch
):
    monkeypatch.setattr(checkpoint, "_tracer", lambda: "another version of JAX")

    def rewritten(position, centre):
        z = position["x"] * (1 / small.SCALE) - centre / small.SCALE
        return -jnp.sum(z) - jnp.sum(1 / jnp.exp(z))

    path.write_bytes(copies[-1])
    np.testing.assert_array_equal(
        small.run(rewritten, checkpoint=path).draws["x"], unbroken.draws["x"]
    )


def test_another_precision_is_refused(path, copies):
    with jax.enable_x64(False), refused(path, copies[0], "precision was float64"):
        small.run(checkpoint=path)


@pytest.mark.parametrize("share", [0, 1e-5, 0.5, 0.9999])
def test_a_cut_off_file_is_refused(path, copies, share):
    with refused(path, copies[0][: int(share * len(copies[0]))], "cut off or damaged"):
        small.run(checkpoint=path)


def test_a_file_that_is_no_checkpoint_is_refused(path, unbroken):
    with refused(path, b"a thesis", "not an aimm_jax checkpoint"):
        small.run(checkpoint=path)
    np.savez(path, x=np.zeros(3))
    with refused(path, path.read_bytes(), "not an aimm_jax checkpoint"):
        small.run(checkpoint=path)
    unbroken.save(path)
    with refused(path, path.read_bytes(), "It is an aimm_jax result"):
        small.run(checkpoint=path)


def test_a_newer_format_is_refused(path):
    storage.Format("checkpoint", checkpoint.FORMAT.version + 1).write(path, {}, {})
    with refused(path, path.read_bytes(), "newer than .* Upgrade"):
        small.run(checkpoint=path)


@pytest.mark.parametrize("name", ["state.report.status", "state.unheard_of"])
def test_a_state_of_another_layout_is_refused(path, copies, name):
    path.write_bytes(copies[0])
    with path.open("rb") as file:
        header, arrays = checkpoint.FORMAT.read(file, path)
    checkpoint.FORMAT.write(path, header, arrays | {name: np.zeros(3)})
    with refused(path, path.read_bytes(), f"does not fit this run at `{name}`"):
        small.run(checkpoint=path)


def test_a_path_that_cannot_be_written_is_refused(tmp_path):
    with mock.patch.object(Job, "finish", side_effect=AssertionError):
        with pytest.raises(FileNotFoundError, match=r"Cannot write .*absent"):
            small.run(checkpoint=tmp_path / "absent" / "run.npz")
        with pytest.raises(ValueError, match="regular file"):
            small.run(checkpoint=tmp_path)
        with pytest.raises(TypeError, match="`checkpoint` must be the path"):
            small.run(checkpoint=True)
    assert not list(tmp_path.iterdir())


def test_a_checkpoint_under_jit_is_refused(path):
    with pytest.raises(ValueError, match="`checkpoint` works only outside"):
        jax.jit(lambda key: small.run(key=key, checkpoint=path))(jax.random.key(0))


@pytest.mark.slow
def test_a_black_box_that_raised_resumes_from_before_the_exception(path):
    calls, failing = [], [np.inf]

    def box(positions, centre):
        calls.append(len(positions["x"]))
        if len(calls) > failing[0]:
            raise ConnectionError
        z = (positions["x"] - centre) / small.SCALE
        with np.errstate(over="ignore"):
            return np.sum(-z - np.exp(-z), axis=1)

    density = aimm.black_box(box, vectorized=True)
    whole = small.run(density)
    calls, failing[0] = [], 5
    with pytest.raises(ConnectionError):
        small.copies_at_each_step(path, density=density)
    calls, failing[0] = [], np.inf
    small.assert_identical(small.run(density, checkpoint=path), whole)
    assert sum(calls) < whole.num_evaluations
