"""One file of named arrays and a JSON header, which is replaced whole or not at all.

The file is a NumPy `.npz` archive without pickle, so `numpy.load` opens it too.
"""

import contextlib
import glob
import json
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

Location = str | os.PathLike[str]

_HEADER = "header.json"
_ZIP_MAGIC = b"PK\x03\x04"
_TOKEN_BYTES = 8


@dataclass(frozen=True)
class Format:
    """A kind of file, and the newest version of it that this release writes and reads."""

    name: str
    version: int

    def write(self, path: Path, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        header = {"format": f"aimm_jax {self.name}", "version": self.version, **header}
        # A zip's own index has no checksum, so a member could drop out of it unnoticed.
        header["arrays"] = list(arrays)
        with _replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
            archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header))
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)

    def read(self, file: IO[bytes], path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The header and the arrays of an open file. `path` is for messages."""
        magic = file.read(len(_ZIP_MAGIC))
        if not _ZIP_MAGIC.startswith(magic):
            raise ValueError(f"{path} is not an aimm_jax {self.name}.")
        with _as_damage(path):
            archive = zipfile.ZipFile(file)
            header = json.loads(archive.read(_HEADER)) if _HEADER in archive.namelist() else None
        header, arrays = header if isinstance(header, dict) else {}, {}
        self._check(header, path)
        with _as_damage(path):
            for name in header["arrays"]:
                with archive.open(f"{name}.npy") as member:
                    arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
                    # The checksum is compared only at the end of a member.
                    if member.read():
                        raise ValueError(f"{name} is longer than its header says")
        return header, arrays

    def _check(self, header: dict[str, Any], path: Path) -> None:
        found, version = str(header.get("format")), header.get("version")
        if found != f"aimm_jax {self.name}" or not isinstance(version, int):
            other = f" It is an {found}." if found.startswith("aimm_jax") else ""
            raise ValueError(f"{path} is not an aimm_jax {self.name}.{other}")
        if version > self.version:
            raise ValueError(
                f"{path} is a {self.name} of format version {version}, newer than the version "
                f"{self.version} that this release reads. Upgrade aimm_jax."
            )


@contextlib.contextmanager
def _as_damage(path: Path) -> Iterator[None]:
    """A wrong byte can make the readers of zip, JSON and NumPy raise almost anything."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"{path} is cut off or damaged: {error}.") from error


def as_path(location: Location, name: str) -> Path:
    """The file that `location` stands for, whatever later becomes of the working directory."""
    if not isinstance(location, str | os.PathLike):
        raise TypeError(f"`{name}` must be the path of a file; got {location!r}.")
    path = Path(os.path.realpath(Path(location).expanduser()))
    if path.exists() and not path.is_file():
        raise ValueError(f"`{name}` must be the path of a regular file, which {path} is not.")
    return path


def require_writable(path: Path) -> None:
    """Raise unless `path` can be replaced."""
    with _draft(path) as draft:
        draft.touch()


@contextlib.contextmanager
def _draft(path: Path) -> Iterator[Path]:
    """A passing name beside `path`. Clears away any draft that a killed save has left."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(_TOKEN_BYTES)}.part")
    any_token = "[0-9a-f]" * (2 * _TOKEN_BYTES)
    try:
        for stale in path.parent.glob(f".{glob.escape(path.name)}.{any_token}.part"):
            stale.unlink(missing_ok=True)
        yield draft
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {path}: {error.strerror}") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    """A new file, which takes the place of `path` once all of it is on the disk."""
    with _draft(path) as draft:
        # A private file's contents are never open to others.
        draft.touch(0o600 if path.exists() else 0o666)
        with draft.open("wb") as file:
            # There may be no old file, and some file systems have no groups or modes.
            with contextlib.suppress(OSError, AttributeError):
                os.chown(draft, -1, path.stat().st_gid)
            with contextlib.suppress(OSError):
                shutil.copymode(path, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    # Windows and some network file systems cannot flush a directory.
    with contextlib.suppress(OSError):
        directory = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)
