import os
import zipfile

import numpy as np
import pytest

from aimm_jax._base import storage

FORMAT = storage.Format("sample", 1)


def read(path):
    with path.open("rb") as file:
        return FORMAT.read(file, path)[1]


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "a [1].npz"
    FORMAT.write(path, {}, {"x": np.arange(5.0)})
    return path


def test_a_save_that_fails_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"Cannot write .*No space left"):
        FORMAT.write(path, {}, {"x": np.zeros(2)})
    np.testing.assert_array_equal(read(path)["x"], np.arange(5.0))
    assert list(path.parent.iterdir()) == [path]


def test_a_save_clears_away_its_own_stale_drafts_alone(path):
    bystander = path.with_name(f".{path.name}.notes.part")
    bystander.touch()
    path.with_name(f".{path.name}.0123456789abcdef.part").touch()
    FORMAT.write(path, {}, {})
    assert set(path.parent.iterdir()) == {path, bystander}


def test_no_wrong_byte_goes_unnoticed(path):
    content, refusals = path.read_bytes(), 0
    for i in range(len(content)):
        path.write_bytes(content[:i] + bytes([content[i] ^ 1]) + content[i + 1 :])
        try:
            arrays = read(path)
        except ValueError:
            refusals += 1
        else:
            # The byte was one that a reader of zip files ignores.
            np.testing.assert_array_equal(arrays["x"], np.arange(5.0))
    assert refusals > len(content) / 2


def test_a_pickled_array_is_never_loaded(path):
    with np.load(path) as saved:
        header = saved["header.json"]
    np.savez(path, x=np.array([{}]))
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("header.json", header)
    with pytest.raises(ValueError, match="allow_pickle=False"):
        read(path)


def test_a_link_is_followed_and_not_replaced(path):
    link = path.with_name("link")
    link.symlink_to(path)
    FORMAT.write(storage.as_path(link, "path"), {}, {"y": np.ones(1)})
    assert link.is_symlink()
    assert list(read(path)) == ["y"]


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_save_keeps_the_mode_of_the_file_that_it_replaces(path, mode):
    path.chmod(mode)
    FORMAT.write(path, {}, {"x": np.zeros(1)})
    assert path.stat().st_mode & 0o777 == mode
