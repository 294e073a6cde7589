"""Checkpoints of earlier versions, brought up to the present one.

A checkpoint names each array by its path. One that is not returned here is a fresh run's.
"""

import dataclasses
import re
import warnings
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.staging import replace
from .._default.pilot import metric_of_heaviest
from .._default.state import Stage, State
from .._diagnostics.status import SamplingWarning
from .._method import Reporting
from .._proposal.metric import Metric
from .._proposal.mixture import Mixture
from .._target.target import Target
from .warp import Coupling, Margins, Warp, Warped, unwarped

Arrays = dict[str, Any]
P = TypeVar("P", Coupling, Margins)

# The parts of a path that version 2 renamed, and those that version 6 did, in this order.
_RENAMED = {
    ".assisted": ".needs_local_moves",
    ".num_lanes": ".num_subchains",
    ".tally.": ".counters.",
    ".survey.search.": ".survey.record.",
    ".survey.": ".search.",
    ".curved.warp.": ".curved.flow.",
    ".is_bent": ".uses_flow",
}
# The default method's components had this many degrees of freedom, plus the dimension.
_BASE_DF = 4
# It made a Hamiltonian move of this many steps before every so many independence steps.
_LEAPFROG_STEPS = _PERIOD = 8
# Versions 3 and 4 had one stage fewer.
_OLD_DRAW = 9
_MIXTURE = "means", "cholesky_factors", "log_weights", "active", "inverse_factors"


def by_path(tree: PyTree) -> Arrays:
    """Each leaf under the name that a checkpoint gives it."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def rename(header: dict[str, Any], saved: Arrays) -> tuple[dict[str, Any], Arrays]:
    """Of any version: the header and the arrays under their present names."""

    def renamed(name: str) -> str:
        ours, *theirs = re.split(r"(\.aux\b|^derived\.)", name, maxsplit=1)
        for old, new in _RENAMED.items():
            ours = ours.replace(old, new)
        return "".join([ours, *theirs])

    return {"cut": header.get("seam")} | header, {renamed(name): x for name, x in saved.items()}


def upgrade(saved: Arrays, target: Target, fresh: Any) -> tuple[Arrays, int | None]:
    """Of version 1 or 2: the arrays that still have a use, and the degrees of freedom of an
    old mixture that the run goes on with."""
    if not isinstance(fresh, State):
        # The table of peaks is now smaller in many dimensions, and its search is made again.
        if (
            fresh.search
            and np.shape(saved.get("state.search.peaks.hits", ())) != fresh.search.peaks.hits.shape
        ):
            saved = {name: x for name, x in saved.items() if not name.startswith("state.search.")}
        return saved, None
    warp = _read_warp(saved, "state.report.warp")
    if "record.num_draws" in saved:
        return _drawing(saved, target, warp), _BASE_DF + target.dimension
    message = (
        "The checkpoint was written during warm-up by an earlier release, whose method has been "
        "replaced. Warm-up begins again; it had no kept draws."
    )
    warnings.warn(message, SamplingWarning, stacklevel=1)
    # Some walkers are kept until the chains are seated, to tell if the density is still the same.
    walkers, shape = _points(saved, "state.walkers", target, warp), fresh.chains.log_target.shape
    chosen = np.linspace(0, len(walkers["position"]), np.prod(shape), False, dtype=int)
    kept = {
        name: x
        for name, x in saved.items()
        if name.startswith(("aside.", "state.report.counters."))
    }
    return kept | {f"state.chains.{k}": x[chosen.reshape(shape)] for k, x in walkers.items()}, None


def renumber(saved: Arrays) -> Arrays:
    """Of version 3 or 4. A warm-up that had found the mass goes on by shaping a flow."""
    if "state.stage" not in saved:
        return saved
    stage, is_local = saved["state.stage"], saved["state.moves.is_local"]
    moved = {"trail.past.": "trail.past.points.", "trail.gradients": "trail.past.gradients"}
    moved |= {"moves.factor": "metric.factor"} if is_local else {}
    moved |= {"metric.step_size": "moves.step_size"} if stage == Stage.WALK else {}
    arrays = dict(saved)
    for old, new in moved.items():
        own = (name for name in saved if name.startswith(f"state.{old}"))
        arrays |= {name.replace(old, new, 1): saved[name] for name in own}
    if stage == _OLD_DRAW:
        arrays["state.stage"] = Stage.DRAW
    elif stage >= Stage.SHAPE:
        arrays |= {"state.stage": Stage.SHAPE, "state.num_rounds": np.int32(0)}
    return arrays


def _drawing(saved: Arrays, target: Target, warp: Warp | None) -> Arrays:
    """The chains go on from where they were, with the proposal that they had."""
    prefixes = "aside.", "record.", "is_hurried", "state.key", "state.report."
    arrays = {name: x for name, x in saved.items() if name.startswith(prefixes)}
    mixture = _read_mixture(saved, "state.report.mixture", _BASE_DF + target.dimension)
    mixture = mixture if warp is None else unwarped(mixture, warp)
    chains = _points(saved, "state.chains", target, warp)
    step = saved["state.tuning." + ("leapfrog_step" if target.has_gradient else "local_step")]
    moves = {
        "is_local": saved["state.tuning.needs_local_moves"]
        & (saved["state.report.num_subchains"] == chains["log_target"].shape[1]),
        "period": np.int32(_PERIOD if target.has_gradient else 1),
        "step_size": step,
        "widest": step * _LEAPFROG_STEPS,
    }
    factor = metric_of_heaviest(Metric.unit(target.dimension), mixture).factor
    fitted = {"state.report.mixture": mixture, "state.metric.factor": factor}
    arrays |= by_path(jax.tree.map(np.asarray, fitted))
    arrays |= by_path({"state.moves": moves, "state.chains": chains})
    # A warm-up that a budget cut short begins again, if a larger budget takes it up.
    return arrays | {"state.stage": Stage.SUPPORT if saved.get("is_hurried") else Stage.DRAW}


def _points(saved: Arrays, prefix: str, target: Target, warp: Warp | None) -> Arrays:
    """The arrays of a batch of points, unwarped."""
    points = {
        k.removeprefix(f"{prefix}."): x for k, x in saved.items() if k.startswith(f"{prefix}.")
    }
    if warp is None:
        return points
    shape = points["position"].shape
    position, log_jacobian = warp.forward(points["position"].reshape(-1, shape[-1]))
    return points | {
        "position": np.asarray(position).reshape(shape),
        "log_target": points["log_target"] - np.asarray(log_jacobian).reshape(shape[:-1]),
        "log_start": np.asarray(target.start.log_prob(position)).reshape(shape[:-1]),
    }


def _read_mixture(saved: Arrays, prefix: str, df: int) -> Mixture:
    arrays = [saved[f"{prefix}.{name}"] for name in _MIXTURE]
    return Mixture(*arrays, df=df)


def _read_warp(saved: Arrays, prefix: str) -> Warp | None:
    def read(kind: type[P], name: str) -> P:
        return kind(*(saved[f"{prefix}.{name}.{x.name}"] for x in dataclasses.fields(kind)))

    if f"{prefix}.active" not in saved:
        return None
    warp = Warp(read(Coupling, "coupling"), read(Margins, "margins"), saved[f"{prefix}.active"])
    return jax.tree.map(jax.numpy.asarray, warp)


def like_saved(fresh: Reporting, saved: Arrays, df: int | None) -> Reporting:
    """A fresh state with the saved one's widths, which were those of its release and its device;
    and with an old mixture, if `df` says that the run goes on with one."""
    if not isinstance(fresh, State) or "state.chains.log_target" not in saved:
        return fresh
    subchains, walkers = (
        saved["state.chains.log_target"].shape[1],
        saved.get("state.trail.now.position"),
    )
    chains = jax.tree.map(lambda x: np.repeat(x[:, :1], subchains, axis=1), fresh.chains)
    fresh = replace(fresh, chains=chains)
    if fresh.trail and walkers is not None:
        fresh = replace(fresh, trail=fresh.trail.resized(len(walkers)))
    if df is None:
        return fresh
    prefix = "state.report.mixture.warped"
    warp = _read_warp(saved, f"{prefix}.warp")
    warped = warp and Warped(warp, _read_mixture(saved, f"{prefix}.mixture", df))
    mixture = replace(_read_mixture(saved, "state.report.mixture", df), warped=warped)
    return fresh.with_report(mixture=mixture)
