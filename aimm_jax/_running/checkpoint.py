"""The file in which a run keeps all that it needs in order to go on."""

import io
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._base.processes import Team, fetch, is_key
from .._base.staging import replace
from .._base.storage import Format, Location, as_path, require_writable
from .identity import changed_density, identify
from .migration import from_version_1
from .pace import Pace
from .run import Job, Run

FORMAT = Format("checkpoint", 2)
# Seconds between saves: at first, and in a long run.
_LEAST_WAIT, _MOST_WAIT = 1.0, 60.0


def _by_name(tree: PyTree) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


class Checkpoint:
    """One call's file. Every process of a mesh makes the same calls; the leader does the I/O."""

    def __init__(
        self, location: Location, job: Job, key: PRNGKeyArray, target_ess: float | None
    ) -> None:
        self._path = as_path(location, "checkpoint")
        self._call = identify(job, key, target_ess)
        self._team, self._pace = Team(job.target.sharding), Pace(_LEAST_WAIT, _MOST_WAIT)

    def resume(self, job: Job, fresh: Run) -> Run:
        """The saved run if there is one, else `fresh`. Raises if the file is not this call's."""
        content = self._team.delegate(self._read)
        if content is None:
            return fresh
        header, arrays = FORMAT.read(io.BytesIO(content), self._path)
        saved_call = header.get("call", {})
        for name, now in self._call.items():
            if saved_call.get(name) != now:
                raise self._foreign(f"{name} was {saved_call.get(name)}, and is now {now}")
        run = self._rebuild(job, fresh, arrays, header["version"])
        if change := changed_density(job.target, run):
            raise self._foreign(change)
        return run

    def _read(self) -> bytes | None:
        require_writable(self._path)
        return self._path.read_bytes() if self._path.exists() else None

    def _foreign(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self._path} belongs to another model or call: {reason}. "
            "Repeat the call that wrote it, or give `checkpoint` another path."
        )

    def _rebuild(self, job: Job, fresh: Run, arrays: dict[str, np.ndarray], version: int) -> Run:
        if "record.num_draws" in arrays:
            num_draws = int(arrays["record.num_draws"])
            fresh = replace(fresh, record=job.new_record(num_draws))
        expected = _by_name(fresh)
        if version == 1:
            arrays = from_version_1(arrays, _by_name(fetch(fresh)))

        def restore(name: str) -> Any:
            like: Any = expected.get(name)
            array: Any = arrays.get(name)
            plain = jax.random.key_data(like) if is_key(like) else like
            if array is None or like is None or _layout(array) != _layout(plain):
                raise ValueError(
                    f"The checkpoint {self._path} does not fit this run at `{name}`. It was "
                    "written on another kind of device, or by another release of aimm_jax."
                )
            if is_key(like):
                return jax.random.wrap_key_data(array, impl=jax.random.key_impl(like))
            return array

        return jax.tree.structure(fresh).unflatten([restore(name) for name in expected | arrays])

    def save_if_due(self, run: Run) -> None:
        if self._team.agree(self._pace.is_due):
            self.save(run)

    def save(self, run: Run) -> None:
        """A failed run is not saved: its cause, such as an exception on the host, may pass."""
        if run.report.failures:
            return
        jax.block_until_ready(run)
        with self._pace.chore():
            arrays = _by_name(fetch(run))
            self._team.delegate(lambda: FORMAT.write(self._path, {"call": self._call}, arrays))


def _layout(array: Any) -> tuple[Any, ...]:
    return np.shape(array), jax.dtypes.result_type(array)
