"""From a PyMC model to the `Model` that `sample` takes."""

# PyTensor does not mark its public names as exports.
# pyright: reportPrivateImportUsage=false

import functools
from collections.abc import Callable
from typing import Any

import jax.core
import numpy as np
import pymc as pm
import pytensor
from pymc.distributions import transforms
from pymc.logprob.basic import transformed_conditional_logp

from ..._base.trees import float_dtype
from ..._target.fitted import fit_start
from ..._target.integers import require_room
from ..._target.model import Labels, Model
from ..black_box import black_box
from ..periodic import with_periodic
from ..prior import warn, warn_of_evidence, warn_of_start
from . import density, discrete, evidence, soundness
from .graphs import Scope, Traced, Values, layout_of
from .mistakes import check_observations
from .observations import Observations
from .priors import is_discrete
from .program import Program, read_program
from .split import read_split
from .start import draw_prior
from .supports import intervals, read_supports

_STAND_IN = "a normal around PyMC's initial point, on the unconstrained scale"


def read_model(model: Any) -> Model:
    if not isinstance(model, pm.Model):
        raise TypeError(f"`model` must be a `pymc.Model`; got {model!r}.")
    if not model.free_RVs:
        raise ValueError("The model has no free variable, so there is nothing to sample.")
    # Nothing here is worth a call to a C compiler, and all of it has values even under `jit`.
    with pytensor.config.change_flags(cxx=""), jax.core.eval_context():
        initial_point = functools.cache(functools.partial(_initial_point, model))
        observed = check_observations(model, initial_point)
        program, shared = read_program(model)
        data = [variable.get_value() for variable in shared]
        require_room(data)
        draws = draw_prior(program.sites, data, initial_point)
        example = draws.row(0)
        supports = program.supports.evaluate(example, data) if program.supports.outputs else {}
        grid = discrete.joint_values(supports, program.shapes)
        points = [draws.row(i) for i in range(density.POINTS)]
        obstacle = density.obstacle_to_jax(program, points, data)
        unsupported = soundness.unsupported(program.terms, observed, points, data, initial_point)
        log_constant, error, faults = evidence.audit_priors(program.sites, draws, data)
        faults |= program.faults | evidence.constraints(program.potentials, draws, data)
    on_host = obstacle is not None
    logdensity = _on_host(program, obstacle, grid) if on_host else density.logdensity
    outputs = program.outputs.traceable(example, data, on_host)
    held = dict(zip(shared, data, strict=True))

    soundness.warn_of_support(unsupported)
    # A variable gets one warning, though it may lack both a normalised prior and a sampler.
    instead = {name: f", and starts from {_STAND_IN}" for name in draws.stand_ins}
    warn_of_evidence({name: fault + instead.get(name, "") for name, fault in faults.items()})
    warn_of_start({n: why for n, why in draws.stand_ins.items() if n not in faults}, _STAND_IN)
    constant = np.asarray(program.log_constant + log_constant, float_dtype())
    read = Model(
        logdensity,
        fit_start({name: x for name, x in draws.usable.items() if name not in grid}),
        density.Bound(program, outputs, data, grid, constant),
        density.constrain,
        _labels(model, program, not faults, error),
        _log_likelihood(model, program, held, example, on_host),
        split=read_split(model, program, held, example, on_host),
        observations=Observations.of(model, program.shapes, held),
        optional=tuple(v.name for v in model.deterministics),
    )
    return with_periodic(read, intervals(model, program.shapes), black_box if on_host else None)


def _initial_point(model: Any) -> Values:
    # It may lie outside a transform's range, as equal values do under `ordered`.
    with np.errstate(all="ignore"):
        point = model.initial_point(random_seed=0)
    values = {v.name: point[model.rvs_to_values[v].name] for v in model.free_RVs}
    return {name: np.nan_to_num(x, posinf=0, neginf=0) for name, x in values.items()}


def _on_host(program: Program, obstacle: str, grid: Values) -> Any:
    if grid:
        raise discrete.refusal(grid, f"the density cannot be summed over it, since {obstacle}")
    warn(
        f"The model's density is left to PyMC, since {obstacle}. It is called as a black box, a "
        "point at a time and without gradients, which is many times slower."
    )
    program.terms.compile("native")
    return density.logdensity_on_host


def _log_likelihood(
    model: Any, program: Program, shared: dict[Any, Any], example: Values, on_host: bool
) -> Callable[[Values, density.Bound], dict[str, Any]] | None:
    """The pointwise terms, whose graph is built only if they are asked for."""
    free, observed = list(model.free_RVs), list(model.observed_RVs)
    data, layout = list(shared.values()), {v: layout_of(x) for v, x in shared.items()}

    @functools.cache
    def translation() -> Traced:
        values = {v: v.type() for v in free}
        constrained: Any = dict.fromkeys([*free, *observed])
        terms = transformed_conditional_logp(
            observed,
            rvs_to_values=values | {v: model.rvs_to_values[v] for v in observed},
            rvs_to_transforms=constrained,
        )
        named = {v.name: values[v] for v in free if v.name in program.shapes}
        scope = Scope.of(named, program.shapes, layout)
        graph = scope.graph({v.name: term for v, term in zip(observed, terms, strict=True)})
        with pytensor.config.change_flags(cxx=""):
            draw = program.outputs.evaluate(example, data)
        return graph.traceable(draw, data, on_host)

    return (lambda draw, bound: translation()(draw, bound.data)) if observed else None


def _labels(model: Any, program: Program, has_evidence: bool, error: float) -> Labels:
    dims = tuple(
        (v.name, tuple(axis or f"{v.name}_dim_{i}" for i, axis in enumerate(axes)))
        for v in (*model.basic_RVs, *model.deterministics)
        if (axes := model.named_vars_to_dims.get(v.name))
    )
    used = {axis for _, axes in dims for axis in axes}
    coords = tuple(
        (axis, tuple(x.item() if isinstance(x, np.number | np.str_) else x for x in ticks))
        for axis, ticks in model.coords.items()
        if axis in used and ticks is not None
    )
    links = tuple(
        (v.name, "identity" if transform is None else "log")
        for v in model.free_RVs
        if not is_discrete(v)
        and ((transform := model.rvs_to_transforms[v]) is None or transform is transforms.log)
    )
    supports = read_supports(model, program.shapes)
    return Labels(dims, coords, has_evidence, links, supports, evidence_error=error)
