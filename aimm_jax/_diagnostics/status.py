"""What can go wrong in a run, and what to tell the user about it."""

import enum

import numpy as np
from jaxtyping import Array, Bool, Int

from .._base.trees import namespace


class Status(enum.IntFlag):
    """The bits of `Result.status`, which is 0 when the run can be trusted.

    The first two mean that the run could not be done; the rest, that it should not be trusted.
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


FATAL = int(Status.NO_SUPPORT | Status.INFINITE_DENSITY)

ADVICE = {
    Status.NO_SUPPORT: "No point with positive density was found: `logdensity` was -inf or NaN "
    "wherever it was tried. Check it at a point that you know, then move `start` onto the support "
    "or pass `bounds`.",
    Status.INFINITE_DENSITY: "`logdensity` is +inf at some positions. A density must be finite: "
    "look for a scale that can reach zero or an overflow, or exclude the region with `bounds`.",
    Status.IMPROPER: "The walkers spread without limit, so the target looks improper. Give every "
    "coordinate a proper prior, or `bounds`.",
    Status.ROUNDING: "Rounding error swamps the log density or the positions. Turn on float64 with "
    '`jax.config.update("jax_enable_x64", True)`; if it is on, subtract a constant from the log '
    "density or centre the parameters.",
    Status.BUDGET_REACHED: "The run reached `max_evaluations` or `max_seconds`, so this is the "
    "best answer so far. Raise the budget; with a `checkpoint`, the run goes on from here.",
    Status.WARMUP_UNFINISHED: "Warm-up ran out of budget before it converged. Raise `num_warmup`, "
    "start nearer the target, or check that the target is proper.",
    Status.WINDOW_TURNING: "The window of components is still turning, which biases the draws. "
    "Raise `capacity` or `log_threshold`, or freeze the mixture with `adapt_until`.",
    Status.MODE_LOST: "The run saw a region of high density that the final mixture misses, so a "
    "mode may be lost. Try the default method with more components and walkers: "
    "`method=aimm.PopulationAIMM(capacity=256, num_walkers=8192)`.",
    Status.SEARCH_UNFINISHED: "The search ended while modes that matter were still turning up, so "
    "others may be missing. Narrow `start`, or search for longer: "
    "`method=aimm.PopulationAIMM(search_effort=4)`.",
    Status.EVIDENCE_MISMATCH: "Tempering found more evidence than importance sampling did, so some "
    "mass may be missing. Try more walkers: `method=aimm.PopulationAIMM(num_walkers=8192)`.",
    Status.STUCK: "One importance weight is heavy enough to hold a chain for long: the mixture "
    "covers part of the target too thinly. Try more draws or walkers, or reparameterise.",
    Status.HEAVY_WEIGHTS: "The importance weights have a heavy tail (Pareto k over 0.7), so the "
    "tails and the evidence's error are unreliable. Try more walkers or components, "
    "reparameterise funnels and curved ridges, or use NUTS if there is only one mode.",
    Status.TAILS_UNREACHED: "The walkers or a probe found mass that the mixture does not reach, so "
    "the tails may be cut short and the evidence low. Widen `start`, or reparameterise funnels "
    "and curved ridges.",
    Status.EVIDENCE_UNCERTAIN: "The draws passed every check, but the log evidence has an error of "
    "over 0.05. If you need it, raise `num_draws` or `target_ess`.",
    Status.HIGH_RHAT: "The chains disagree (R-hat over 1.01). Raise `num_draws` or `thin`.",
    Status.LOW_ESS: "There are fewer than 400 effective draws in the bulk or the tails. Raise "
    "`num_draws`, or set `target_ess`.",
    Status.TARGET_ESS_MISSED: "The run reached its budget, 100 draws for each effective draw asked "
    "for or the memory limit, short of `target_ess`. Raise `thin`, or reparameterise.",
}


def flag(status: Status, raised: Bool[Array, ""] | bool) -> Int[Array, ""]:
    """`status` if `raised`, else 0."""
    return namespace(raised).where(raised, np.int32(status), np.int32(0))


def explain(status: int) -> str:
    """One line for each raised bit: what went wrong and what to try."""
    return "\n".join(advice for bit, advice in ADVICE.items() if status & bit)


class SamplingWarning(UserWarning):
    """A run finished, but something about it should not be trusted."""
