"""What can go wrong in a run, and what to tell the user about it."""

import enum
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Bool, Int
from numpy.typing import ArrayLike

from .._base.trees import namespace


class Status(enum.IntFlag):
    """The bits of `Result.status`, which is 0 when the run can be trusted.

    Those in `FATAL` mean that the run could not be done; the rest, that it should not be trusted.
    """

    NO_SUPPORT = 1
    INFINITE_DENSITY = 2
    IMPROPER = 4
    ROUNDING = 8
    WARMUP_UNFINISHED = 16
    WINDOW_TURNING = 32
    MODE_LOST = 64
    EVIDENCE_MISMATCH = 128
    STUCK = 256
    HEAVY_WEIGHTS = 512
    HIGH_RHAT = 1024
    LOW_ESS = 2048
    TARGET_ESS_MISSED = 4096
    TAILS_UNREACHED = 8192
    BUDGET_REACHED = 16384
    SEARCH_UNFINISHED = 32768
    EVIDENCE_UNCERTAIN = 131072
    DIVERGENT = 262144
    INDEX_OUT_OF_RANGE = 524288
    WRONG_GRADIENT = 1048576
    RUNS_DIFFER = 2097152
    MODE_REVIVED = 4194304


FATAL = int(
    Status.NO_SUPPORT | Status.INFINITE_DENSITY | Status.INDEX_OUT_OF_RANGE | Status.WRONG_GRADIENT
)

# What each bit found, and what to try. A cause comes before all that it can bring about.
_FINDINGS = {
    Status.INDEX_OUT_OF_RANGE: (
        "An index in `logdensity` is out of range, and JAX has clamped or dropped it",
        'Labels must count from 0. If that is meant, say so with `jnp.clip` or `mode="clip"`.',
    ),
    Status.WRONG_GRADIENT: (
        "The gradient of `logdensity` is wrong: it contradicts the density's own differences",
        "Check each `custom_jvp` and `custom_vjp` in it, as `jax.test_util.check_grads` does.",
    ),
    Status.NO_SUPPORT: (
        "No point with positive density was found: `logdensity` was -inf or NaN wherever it was "
        "tried",
        "Check it at a point that you know, then move `start` onto the support or pass `bounds`.",
    ),
    Status.INFINITE_DENSITY: (
        "`logdensity` is +inf at some positions",
        "A density must be finite: look for a scale that can reach zero or an overflow, or exclude "
        "the region with `bounds`.",
    ),
    Status.IMPROPER: (
        "The target looks improper{where}: its mass does not fall off in a tail, toward a bound or "
        "at a pole",
        "Give every coordinate a proper prior, or `bounds`.",
    ),
    Status.BUDGET_REACHED: (
        "The run reached `max_evaluations` or `max_seconds`, so this is the best answer so far",
        "Raise the budget; with a `checkpoint`, the run goes on from here.",
    ),
    Status.ROUNDING: (
        "Rounding error swamps the log density, the positions or the mass next to a bound, so the "
        "run is short of precision{where}",
        'Turn on float64 with `jax.config.update("jax_enable_x64", True)`; if it is on, subtract a '
        "constant from the log density, centre the parameters, or sample a log or a logit.",
    ),
    Status.MODE_REVIVED: (
        "The reweighting may revive a mode that was too faint or too far to get any draws",
        "Sample the new density itself, with the first result as `warm_start`.",
    ),
    Status.RUNS_DIFFER: (
        "The merged runs have different distributions, so they may be of different targets",
        "Merge only runs of one density and its data; if these are, one has missed mass, so widen "
        "`start` or raise `search_effort`.",
    ),
    Status.WARMUP_UNFINISHED: (
        "Warm-up ran out of rounds before it converged",
        "Raise `num_warmup`, start nearer the target, or check that the target is proper.",
    ),
    Status.WINDOW_TURNING: (
        "The window of components is still turning, which biases the draws",
        "Raise `capacity` or `log_threshold`, or freeze the mixture with `adapt_until`.",
    ),
    Status.MODE_LOST: (
        "The run saw a region of high density that the final mixture misses, so a mode may be lost",
        "Try the default method with more components and walkers: "
        "`method=aimm.PopulationAIMM(capacity=256, num_walkers=8192)`.",
    ),
    Status.SEARCH_UNFINISHED: (
        "The search ended while modes that matter were still turning up, so others may be missing",
        "Narrow `start`, or search for longer: `method=aimm.PopulationAIMM(search_effort=4)`.",
    ),
    Status.EVIDENCE_MISMATCH: (
        "Two estimates of the evidence disagree, so some mass may be missing",
        "Check that merged runs are of one target; if so, the lower has missed mass, so widen "
        "`start` or raise `search_effort`.",
    ),
    Status.DIVERGENT: (
        "The draws rest on Hamiltonian moves alone, and over 1% of those diverged, so a narrow "
        "part of the target may be missing",
        "Reparameterise: write a hierarchy non-centred, or give its scales a tighter prior.",
    ),
    Status.TAILS_UNREACHED: (
        "The target is heavy-tailed{where}, or has a neck, and the chains reach that mass too "
        "seldom to weigh it",
        "Raise `thin`, sample the log of a heavy-tailed coordinate, or reparameterise funnels and "
        "curved ridges.",
    ),
    Status.STUCK: (
        "One importance weight is heavy enough to hold a chain for long",
        "The mixture covers part of the target too thinly: try more draws or walkers, or "
        "reparameterise.",
    ),
    Status.HEAVY_WEIGHTS: (
        "The importance weights have a heavy tail (Pareto k over 0.7), so the tails and the "
        "evidence's error are unreliable",
        "Try more walkers or components, reparameterise funnels and curved ridges, or use NUTS if "
        "there is only one mode.",
    ),
    Status.TARGET_ESS_MISSED: (
        "The run fell short of `target_ess` at 100 draws for each effective one, or at the memory "
        "limit",
        "Raise `thin`, or reparameterise.",
    ),
    Status.LOW_ESS: (
        "There are fewer than 400 effective draws in the bulk or the tails",
        "Raise `num_draws`, or set `target_ess`.",
    ),
    Status.HIGH_RHAT: ("The chains disagree (R-hat over 1.01)", "Raise `num_draws` or `thin`."),
    Status.EVIDENCE_UNCERTAIN: (
        "The draws passed every check, but the log evidence has an error of over 0.05",
        "If you need it, raise `num_draws` or `target_ess`.",
    ),
}


def flag(status: Status, raised: Bool[Array | np.ndarray, ""] | bool) -> Int[Array, ""]:
    """`status` if `raised`, else 0."""
    return namespace(raised).where(raised, np.int32(status), np.int32(0))


def explain(
    status: ArrayLike, culprit: ArrayLike | None = None, names: Callable[[], list[str]] = list
) -> str:
    """A line for each run's cause with what to try, and one for all else that was found.

    `culprit` is each run's coordinate to blame, as an index into the `names`, or −1.
    """
    statuses = np.ravel(np.asarray(status)).tolist()
    culprits = np.full(len(statuses), -1) if culprit is None else np.ravel(np.asarray(culprit))
    causes, others = {}, set()
    for own, index in zip(statuses, culprits.tolist(), strict=True):
        if raised := [bit for bit in _FINDINGS if own & bit]:
            causes.setdefault(raised[0], index)
            others.update(raised[1:])
    lines, rest = [], []
    for bit, (finding, advice) in _FINDINGS.items():
        if bit in causes:
            where = f" in `{names()[causes[bit]]}`" if causes[bit] >= 0 else ""
            lines.append(f"{finding.format(where=where)}. {advice}")
        elif bit in others:
            rest.append(finding[0].lower() + finding[1:].format(where=""))
    return "\n".join(
        lines + [f"Also, and perhaps for that reason: {'; '.join(rest)}."] * bool(rest)
    )


class SamplingWarning(UserWarning):
    """A run finished, but something about it should not be trusted."""
