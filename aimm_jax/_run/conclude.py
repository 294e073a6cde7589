"""From a finished run to its result: draws in the user's coordinates, diagnostics, the verdict."""

import math
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base import arrays
from .._base.programs import Program, bookkeeping, compiled, portable
from .._base.staging import is_eager, on_cpu, on_host, replace
from .._base.traced import Traced
from .._base.trees import float_dtype, namespace
from .._diagnostics import verdict
from .._diagnostics.convergence import (
    Periods,
    Values,
    bulk_ess,
    circular_convergence,
    in_superchains,
    recut,
)
from .._diagnostics.evidence import Evidence, estimate_evidence, pareto_k
from .._diagnostics.inspection import Findings
from .._diagnostics.status import FATAL, Status, flag
from .._method import AbstractMethod, Report, Reporting, num_groups
from .._result.columns import periods
from .._result.file import on_device
from .._result.result import Result
from .._search.table import Peaks, no_peaks
from .._target.host import HostState
from .._target.model import Labels, Located
from .._target.space import Space
from .._target.target import Target
from .record import Record

T = TypeVar("T")


class Output(eqx.Module):
    """How a position becomes a draw, and how many draws of each chain are wanted.

    `constrain` and `split` are a model's. If it `is_chart`, the first gives a `Located`.
    `num_derived` counts the numbers that a draw holds besides its position.
    """

    constrain: Traced | None
    num_draws: int = eqx.field(static=True)
    num_derived: int = eqx.field(static=True, default=0)
    split: Traced | None = None
    is_chart: bool = eqx.field(static=True, default=False)
    angles: Labels = eqx.field(default_factory=Labels)

    def count_derived(self, target: Target) -> tuple[int, int]:
        """The numbers in one constrained draw, and in one `aux`."""
        draw = self.constrain and self.constrain.outputs
        trees = draw.draw if draw and self.is_chart else draw, target.blank_aux(())
        in_draw, in_aux = (sum(leaf.size for leaf in jax.tree.leaves(tree)) for tree in trees)
        return in_draw, in_aux


class _Collected(eqx.Module):
    """`log_size` and `log_span` are those of the density that was sampled, before any chart."""

    draws: PyTree
    columns: Float[Array, "chain draw n"]
    logdensity: Float[Array, "chain draw"]
    accepted: Array
    diverged: Array
    log_weights: Float[Array, "2 proposals"]
    status: Int[Array, ""]
    aux: PyTree
    log_size: Float[Array, ""]
    log_span: Float[Array, ""]
    log_prior: Float[Array, "chain draw"] | None = None
    log_likelihood: Float[Array, "chain draw"] | None = None


@bookkeeping
def _arrange(
    target: Target, record: Record, subchains: Int[Array, ""], output: Output
) -> tuple[_Collected, Float[Array, "chain draw d"] | None]:
    kept = record.in_order(output.num_draws, subchains)
    draws, log_jacobians = target.space.to_position(kept.position)
    logdensity = kept.log_target - log_jacobians
    flat = _columns(draws)
    centred = flat - flat[:1, :1]
    status = verdict.judge_positions(flat[0, 0], jnp.std(centred, axis=(0, 1)))
    draws, aux = jax.tree.map(target.spread_out, (draws, kept.aux))
    log_weights = jnp.stack([kept.log_weights.ravel(), kept.held_log_weights.ravel()])
    size, span = jnp.min(jnp.abs(logdensity)), jnp.ptp(logdensity)
    collected = _Collected(
        draws, flat, logdensity, kept.accepted, kept.diverged, log_weights, status, aux, size, span
    )
    return collected, None if output.constrain is None else kept.position


@compiled
def _constrain(
    target: Target,
    output: Output,
    position: Float[Array, "chain draw d"],
    logdensity: Float[Array, "chain draw"],
    accepted: Array,
    status: Int[Array, ""],
) -> dict[str, PyTree]:
    """A model's draws, with their log prior and log likelihood. Under a chart, their log density
    and their rounding are those of its parameters too."""

    def one(point: Array) -> Located:
        assert output.constrain is not None
        position = target.space.to_position(point)[0]
        if output.is_chart:
            return output.constrain(position)
        log_prior, log_jacobian = (None, None) if output.split is None else output.split(position)
        parts: Any = log_jacobian, None, None, log_prior
        return Located(output.constrain(position), *parts)

    found = target.map(one, position.reshape(-1, target.dimension))
    draws, log_jacobian, log_prior = jax.tree.map(
        lambda x: x.reshape(*position.shape[:2], *x.shape[1:]),
        (found.draw, found.log_jacobian, found.log_prior),
    )
    fields = {"draws": jax.tree.map(target.spread_out, draws), "columns": _columns(draws)}
    if log_prior is not None:
        # The likelihood is what is left of the density, so it is not evaluated again.
        prior, jacobian = (x.astype(logdensity.dtype) for x in (log_prior, log_jacobian))
        fields |= {"log_prior": prior, "log_likelihood": logdensity - (prior + jacobian)}
    if output.is_chart:
        sds = jnp.std(found.rounded - found.rounded[:1], axis=0)
        coarse = jnp.any(jnp.mean(found.steps, axis=0) > verdict.MOST_ROUNDING * sds)
        # Chains that never moved have no spread either, and rounding is not why.
        coarse &= jnp.any(accepted)
        fields["logdensity"] = logdensity - log_jacobian
        fields["status"] = status | flag(Status.ROUNDING, coarse)
    return fields


def collect(
    target: Target, record: Record, subchains: Int[Array, ""], output: Output
) -> _Collected:
    """The kept draws in the order of their chains, and in the user's coordinates."""
    collected, position = _arrange(target, record, subchains, output)
    if position is None:
        return collected
    known = collected.logdensity, collected.accepted, collected.status
    return replace(collected, **_constrain(target, output, position, *known))


def _columns(draws: PyTree) -> Float[Array, "chain draw n"]:
    leaves = jax.tree.leaves(draws)
    return jnp.concatenate([x.reshape(*x.shape[:2], -1).astype(float) for x in leaves], axis=2)


def _sampled_columns(target: Target, draws: PyTree) -> tuple[int, ...]:
    """Those that are no model's deterministic site, which may saturate and do no harm."""
    position = target.space.structure.unflatten(target.space.shapes)
    names = position.keys() & draws.keys() if type(position) is type(draws) is dict else None
    flags = [
        np.full(math.prod(x.shape[2:]), not names or getattr(path[0], "key", None) in names)
        for path, x in jax.tree.leaves_with_path(draws)
    ]
    return tuple(np.flatnonzero(np.concatenate(flags)).tolist())


def _where_cheapest(function: Program[..., T], target: Target, *arguments: PyTree) -> T:
    """Arrays already in the host's memory go to NumPy, which sorts faster and compiles nothing."""
    if not (is_eager() and on_cpu() and target.sharding is None):
        return function(*arguments)
    with np.errstate(all="ignore"):
        return jax.device_put(function.function(*jax.tree.map(np.asarray, arguments)))


@compiled
def _bulk_ess(columns: Float[Array, "chain draw n"], turns: Periods | None) -> Float[Values, " n"]:
    return bulk_ess(recut(in_superchains(columns), turns))


def least_ess(target: Target, record: Record, report: Report, output: Output) -> float:
    """The smallest bulk ESS so far; NaN if no coordinate has one."""
    found = collect(target, record, report.num_subchains, output)
    columns = found.columns, periods(found.draws, target.space, output.angles)
    return float(np.fmin.reduce(np.asarray(_where_cheapest(_bulk_ess, target, *columns))))


class _Totals(eqx.Module):
    evidence: Evidence
    num_accepted: Int[Array, ""]
    status: Int[Array, ""]
    rounding: Float[Array, ""]
    has_stray_index: Bool[Array, ""]
    culprit: Int[Array, ""]
    num_subchains: Int[Array, ""]
    is_hamiltonian: Bool[Array, ""] | np.bool_
    num_divergences: Int[Array, ""] | np.int32
    num_modes: Int[Array, ""] | np.int32
    faint_share: Float[Array, ""] | float
    periods: Periods | None
    most_subchains: int = eqx.field(static=True)
    dimension: int = eqx.field(static=True)
    has_evidence: bool = eqx.field(static=True)
    sampled: tuple[int, ...] = eqx.field(static=True)


@compiled
def _diagnose(collected: _Collected, totals: _Totals) -> dict[str, PyTree]:
    """The result's diagnostics, evidence and status, under the names of its fields.

    The error of log Z is √(Monte Carlo² + rounding² + missing² + faint²). The last two are the
    shares of the mass past the limits of the arithmetic, and in peaks too faint to be proposed.
    """
    xp, evidence = namespace(collected), totals.evidence
    proposed, held = collected.log_weights
    columns, k = in_superchains(collected.columns), pareto_k(proposed)
    chains = circular_convergence(
        columns, totals.periods, totals.most_subchains, totals.num_subchains > 1
    )
    log_evidence, error = estimate_evidence(evidence, proposed, held)
    counts = np.isin(np.arange(columns.shape[2]), totals.sampled)
    rows = collected.columns.reshape(-1, len(counts))
    missing, at_limits, column = verdict.judge_limits(rows, counts)
    error = xp.sqrt(error**2 + totals.rounding**2 + missing**2 + totals.faint_share**2)
    culprit = xp.where(at_limits != 0, totals.dimension + column, totals.culprit)
    is_cut_short = totals.status & np.int32(Status.BUDGET_REACHED) != 0
    status = (
        totals.status
        | collected.status
        | verdict.judge_size(collected.log_size, collected.log_span, is_cut_short)
        | verdict.judge_chains(chains)
        | verdict.judge_weights(evidence, k, held)
        | at_limits
        | flag(Status.INDEX_OUT_OF_RANGE, totals.has_stray_index)
        | flag(Status.ROUNDING, totals.rounding > verdict.MOST_ROUNDING)
        | flag(Status.NO_SUPPORT, xp.all(collected.logdensity == -xp.inf))
        | flag(Status.WARMUP_UNFINISHED, xp.any(collected.logdensity == -xp.inf))
    )
    dtype = evidence.total.dtype
    acceptance, divergent = (
        x.astype(dtype) / evidence.num.astype(dtype)
        for x in (totals.num_accepted, totals.num_divergences)
    )
    is_alone = totals.is_hamiltonian & (acceptance < verdict.LEAST_ACCEPTANCE)
    status |= flag(Status.DIVERGENT, is_alone & (divergent > verdict.MOST_DIVERGENT))
    # The weights of several modes rest on the same proposals as the evidence does.
    is_spared = is_alone & (totals.num_modes <= 1) & (2 * totals.rounding**2 < error**2)
    if totals.has_evidence:
        status |= verdict.judge_evidence(xp.where(is_spared, 0, error), status, totals.rounding)
    failed = status & FATAL != 0
    is_unknown = failed | (is_alone & ~(error < verdict.MOST_BRIDGE_ERROR))
    # A heavy tail is not to blame for rounding in the density.
    is_blameless = status & np.int32(Status.ROUNDING | Status.IMPROPER) == Status.ROUNDING
    culprit = xp.where(is_blameless & (at_limits == 0), -1, culprit)
    return chains.as_fields(collected.draws) | {
        "log_evidence": xp.where(is_unknown, np.nan, log_evidence),
        "log_evidence_error": xp.where(is_unknown, np.nan, error),
        "pareto_k": k,
        "culprit": culprit,
        "acceptance_rate": acceptance,
        "status": xp.where(failed, status & FATAL, status),
    }


def _as_count(total: Any) -> Any:
    """A count that JAX's integers cannot hold stays in NumPy."""
    if not isinstance(total, int):
        return total
    dtype = jax.dtypes.canonicalize_dtype(int)
    fits = total <= np.iinfo(dtype).max
    return jax.device_put(np.asarray(total, dtype)) if fits else np.asarray(total, np.int64)


def _look_up(target: Target, aux: PyTree) -> PyTree:
    """A function on the host has left its values there. JAX gets those that it would not round."""
    if not target.has_aux or target.host is None:
        return aux
    state = HostState.of(target.ticket)
    assert state is not None and state.derived is not None
    return jax.tree.map(on_device, state.derived.look_up(np.asarray(aux)))


def _with_origin(target: Target) -> Space:
    start = target.start.at_origin()
    return replace(target.space, origin=_stack(start.centre, start.spread))


@portable
def _stack(*rows: Array) -> Array:
    return arrays.xp.stack(rows)


def _summits(peaks: Peaks | None, dimension: int) -> tuple[Array, Array]:
    """Every peak that the search reached, however faint, and its log mass."""
    if peaks is None:
        return jax.device_put(no_peaks((), dimension, float_dtype()))
    table = peaks.shapes
    log_masses = namespace(table).where(table.active, table.log_weights, -math.inf)
    return jnp.asarray(table.means), jnp.asarray(log_masses)


def conclude(
    target: Target,
    method: AbstractMethod,
    state: Reporting,
    report: Report,
    record: Record,
    output: Output,
    labels: Labels,
    findings: Findings,
) -> Result:
    has_local_moves, divergences = method.makes_local_moves(state), method.num_divergences(state)
    collected = collect(target, record, report.num_subchains, output)
    totals = _Totals(
        record.evidence,
        record.num_accepted,
        report.failures | on_host(report.status),
        findings.rounding,
        findings.has_stray_index,
        report.culprit,
        report.num_subchains,
        on_host(has_local_moves) & target.has_gradient,
        divergences,
        np.int32(0) if report.search is None else report.search.num_peaks,
        method.faint_share(state),
        periods(collected.draws, target.space, output.angles),
        num_groups(method.most_subchains(state), output.num_draws),
        target.dimension,
        labels.has_evidence,
        _sampled_columns(target, collected.draws),
    )
    # Counts are kept on the host.
    report = jax.device_put(report) if is_eager() and target.sharding is None else report
    figures = _where_cheapest(_diagnose, target, replace(collected, aux=None), totals)
    if labels.evidence_error:
        variance = figures["log_evidence_error"] ** 2 + labels.evidence_error**2
        figures["log_evidence_error"] = variance**0.5
    return Result(
        draws=collected.draws,
        logdensity=collected.logdensity,
        log_prior=collected.log_prior,
        log_likelihood=collected.log_likelihood,
        is_accepted=collected.accepted,
        is_divergent=collected.diverged,
        num_evaluations=_as_count(report.counters.total),
        num_nan=report.counters.num_nan,
        num_increments=report.num_increments,
        out_of_slots=report.out_of_slots,
        mixture=replace(report.mixture, curved=report.curved, space=_with_origin(target)),
        warmup=report.course,
        labels=labels,
        search=report.search,
        thin=jnp.asarray(record.thin) if target.sharding is None else record.thin,
        has_local_moves=jnp.asarray(has_local_moves),
        num_divergences=jnp.asarray(divergences),
        num_nan_gradients=report.counters.num_nan_gradients,
        peaks=_summits(method.peaks(state), target.dimension),
        aux=_look_up(target, collected.aux),
        **figures,
    )
