"""A PyMC model as a density on its value variables, by way of PyTensor's JAX backend.

`pymc.sampling.jax` does part of this, but importing it changes `XLA_FLAGS`, and it compiles the
data into the program.
"""

# PyTensor does not mark its public names as exports.
# pyright: reportPrivateImportUsage=false

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from jaxtyping import Array, Float, PRNGKeyArray
from pymc.distributions import multivariate, transforms
from pymc.model.transform.conditioning import change_value_transforms
from pytensor.compile import SharedVariable
from pytensor.compile.mode import JAX
from pytensor.graph import FunctionGraph, ancestors, clone_replace
from pytensor.link.jax.dispatch import jax_funcify
from pytensor.tensor.random.type import RandomType

from .._base.contents import Opaque
from .._problem.model import Labels, Model
from .prior import (
    AbstractSites,
    Flags,
    Position,
    Prior,
    draw_stand_in,
    log_stand_in,
    warn_of_improper,
)

# A compiled graph: `(position, data)`, and a key if it is random, to a dict of arrays.
Function = Callable[..., dict[str, Array]]

_IMPROPER = ("FlatRV", "HalfFlatRV", "ICARRV")
# Where `n` and `eta` stand among the inputs of each LKJ variable.
_LKJ_PARAMETERS = {"_LKJCholeskyCovRV": 1, "LKJCorrRV": 2}

# PyMC 5 tests matrices with an operation that PyTensor cannot translate.
if (_is_definite := getattr(multivariate, "PosDefMatrix", None)) is not None:
    cast(Any, jax_funcify).register(_is_definite)(
        lambda op, **_: lambda x: ~jnp.any(jnp.isnan(jnp.linalg.cholesky(x)), axis=(-2, -1))
    )


def read_model(model: Any) -> Model:
    if not isinstance(model, pm.Model):
        raise TypeError(f"`model` must be a `pymc.Model`; got {model!r}.")
    if not model.free_RVs:
        raise ValueError("The model has no free variable, so there is nothing to sample.")
    for variable in model.free_RVs:
        if not variable.dtype.startswith("float"):
            raise ValueError(
                f"Variable {variable.name!r} is discrete. Observe it, or sum it out, as "
                "`pm.Mixture` and `pymc_extras.marginalize` do."
            )
    variables = (*model.basic_RVs, *model.potentials, *model.deterministics)
    values = [shared.get_value() for shared in _shared(model)]
    # An integer scalar may be a size, such as the length of a dim, which JAX must know.
    layout = tuple(int(x) if x.ndim == 0 and x.dtype.kind in "iu" else x.shape for x in values)
    # Nothing here is worth a call to a C compiler.
    with pytensor.config.change_flags(cxx=""):
        program = _translate(model, variables, layout)
    warn_of_improper(program.improper)
    sites = _Sites(program, values)
    start = Prior.of(sites, program.draws, program.bounded)
    return Model(_logdensity, start, sites, _constrain, _labels(model, not program.improper))


def _shared(model: Any) -> list[Any]:
    observed = [model.rvs_to_values[variable] for variable in model.observed_RVs]
    graph = ancestors([*model.basic_RVs, *model.potentials, *model.deterministics, *observed])
    return [v for v in graph if isinstance(v, SharedVariable) and not _is_generator(v)]


def _is_generator(variable: Any) -> bool:
    return isinstance(variable.type, RandomType)


def _labels(model: Any, has_evidence: bool) -> Labels:
    dims = tuple(
        (v.name, tuple(axis or f"{v.name}_dim_{i}" for i, axis in enumerate(axes)))
        for v in (*model.free_RVs, *model.deterministics)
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
        if (transform := model.rvs_to_transforms[v]) is None or transform is transforms.log
    )
    return Labels(dims, coords, has_evidence, links)


@dataclasses.dataclass(frozen=True, eq=False)
class _Program(Opaque):
    """A model's graphs in JAX. `draws` has the variables that can be drawn from their priors."""

    shapes: dict[str, tuple[int, ...]]
    logdensity: Function
    log_priors: Function
    log_jacobians: Function
    constrain: Function
    draws: dict[str, Function]
    bounded: list[str]
    improper: list[str]


class _Sites(AbstractSites):
    program: _Program = eqx.field(static=True)
    data: list[Any]

    def draw(self, key: PRNGKeyArray, flags: Flags) -> Position:
        shapes = self.program.shapes
        keys = dict(zip(shapes, jax.random.split(key, len(shapes)), strict=True))
        position = {name: draw_stand_in(keys[name], shape) for name, shape in shapes.items()}
        for name, draw in self.program.draws.items():
            own = draw(position, self.data, keys[name])[name]
            position[name] = jnp.where(flags[name], own, position[name])
        return position

    def log_start(self, position: Position, flags: Flags) -> Float[Array, ""]:
        terms = {name: jnp.sum(log_stand_in(value)) for name, value in position.items()}
        priors = self.program.log_priors(position, self.data)
        terms |= {name: jnp.where(flag, priors[name], terms[name]) for name, flag in flags.items()}
        return jnp.asarray(sum(terms.values()))

    def log_jacobians(self, position: Position) -> dict[str, Array]:
        return self.program.log_jacobians(position, self.data)


def _logdensity(position: Position, sites: _Sites) -> Float[Array, ""]:
    return sites.program.logdensity(position, sites.data)["total"]


def _constrain(position: Position, sites: _Sites) -> dict[str, Array]:
    return sites.program.constrain(position, sites.data)


@functools.lru_cache(maxsize=16)
def _translate(model: Any, variables: tuple[Any, ...], layout: tuple[Any, ...]) -> _Program:
    """`variables` only keys the cache, since a model can grow."""
    improper = [v.name for v in model.free_RVs if not _is_normalised(model, v)]
    shared = _shared(model)
    # PyMC unrolls an angle over the whole line, where its density has no finite integral.
    circular = {
        variable: transforms.Interval(-math.pi, math.pi)
        for variable in model.free_RVs
        if model.rvs_to_transforms[variable] is transforms.circular
    }
    if circular:
        model = change_value_transforms(model, circular)
        copies = {variable.name: variable for variable in _shared(model)}
        shared = [copies.get(variable.name, variable) for variable in shared]

    free = model.free_RVs
    values = {v.name: model.rvs_to_values[v] for v in free}
    found = model.eval_rv_shapes()
    shapes = {name: tuple(map(int, found[value.name])) for name, value in values.items()}
    convert = functools.partial(_to_jax, values, shapes, dict(zip(shared, layout, strict=True)))

    def of_values(graphs: dict[str, Any]) -> Function:
        replaced = model.replace_rvs_by_values(list(graphs.values()))
        return convert(dict(zip(graphs, replaced, strict=True)))

    data = [variable.get_value() for variable in shared]
    blank = {name: np.zeros(shape, values[name].dtype) for name, shape in shapes.items()}
    draws = {}
    for variable in (v for v in free if v.name not in improper and not _is_old_lkj(v)):
        try:
            draw = of_values({variable.name: _prior_draw(model, variable)})
            jax.eval_shape(draw, blank, data, jax.random.key(0))
        except (NotImplementedError, TypeError, ValueError):
            continue
        draws[variable.name] = draw

    missing = {v.name: _log_orders(model, v, shapes[v.name]) + _lkj_correction(v) for v in free}
    priors = dict(zip(values, model.logp(free, sum=False), strict=True))
    log_jacobians = {
        v.name: transform.log_jac_det(values[v.name], *v.owner.inputs)
        for v in free
        if (transform := model.rvs_to_transforms[v]) is not None
    }
    return _Program(
        shapes=shapes,
        logdensity=convert({"total": model.logp() + sum(missing.values())}),
        log_priors=convert({name: priors[name].sum() + missing[name] for name in draws}),
        log_jacobians=of_values(log_jacobians),
        constrain=of_values({v.name: v for v in (*free, *model.deterministics)}),
        draws=draws,
        bounded=list(log_jacobians),
        improper=improper,
    )


def _to_jax(
    values: dict[str, Any],
    shapes: dict[str, tuple[int, ...]],
    layout: dict[Any, Any],
    outputs: dict[str, Any],
) -> Function:
    if not outputs:
        return lambda *_: {}
    inputs, replacements = [], {}
    for variable, shape in (*((values[name], shapes[name]) for name in values), *layout.items()):
        inputs.append(variable.type())
        replacements[variable] = (
            pt.constant(shape, dtype=variable.dtype)
            if isinstance(shape, int)
            else pt.specify_shape(inputs[-1], shape)
        )
    roots = (v for v in ancestors(outputs.values()) if v.owner is None)
    generators = {v: v.type() for v in roots if _is_generator(v)}
    graphs = clone_replace(list(outputs.values()), replacements | generators)
    graph = FunctionGraph([*inputs, *generators.values()], graphs, clone=True)
    rewriter: Any = JAX.including("local_check_parameter_to_ninf_switch").optimizer
    rewriter.rewrite(graph)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Skipping .* as JAX tracing would remove it")
        function = jax_funcify(graph)

    def call(position: Position, data: list[Any], key: Any = None) -> dict[str, Array]:
        if generators and key is None:
            raise ValueError(f"One of {list(outputs)} depends on a random value outside the model.")
        states = [{"jax_state": jax.random.fold_in(key, i)} for i in range(len(generators))]
        results = function(*(position[name] for name in values), *data, *states)
        return dict(zip(outputs, results, strict=True))

    return call


def _added_transforms(model: Any, variable: Any) -> list[Any]:
    """The transforms that the model has put on top of the one onto the variable's support."""
    transform = model.rvs_to_transforms[variable]
    chain = [] if transform is None else getattr(transform, "transform_list", [transform])
    default = transforms._default_transform(variable.owner.op, variable)
    if default is transforms.circular and chain and isinstance(chain[0], transforms.Interval):
        return chain[1:]
    if chain and type(chain[0]) is type(default):
        return chain[1:]
    return chain


def _ordering(model: Any, variable: Any) -> Any:
    """The variable's `ordered` transform, if it sorts independent draws of one distribution."""
    added, node = _added_transforms(model, variable), variable.owner
    if len(added) != 1 or not isinstance(added[0], transforms.Ordered) or added[0].positive:
        return None
    if getattr(node.op, "ndim_supp", None) != 0 or not hasattr(node.op, "dist_params"):
        return None
    alike = all(p.ndim == 0 or p.type.broadcastable[-1] for p in node.op.dist_params(node))
    return added[0] if alike else None


def _is_normalised(model: Any, variable: Any) -> bool:
    """An added transform cuts a prior off, and PyMC leaves out the mass that is lost."""
    others = [v for v in model.basic_RVs if v is not variable]
    parts = (v for v in ancestors([variable], others) if v.owner and v not in others)
    if any(type(part.owner.op).__name__ in _IMPROPER for part in parts):
        return False
    return not _added_transforms(model, variable) or _ordering(model, variable) is not None


def _log_orders(model: Any, variable: Any, shape: tuple[int, ...]) -> float:
    """Sorting n draws multiplies their density by n!."""
    if _ordering(model, variable) is None:
        return 0.0
    return math.prod(shape[:-1]) * math.lgamma(shape[-1] + 1)


def _is_old_lkj(variable: Any) -> bool:
    """PyMC 5's LKJ densities are not normalised, and its draws do not all follow them."""
    return type(variable.owner.op).__name__ in _LKJ_PARAMETERS and pm.__version__.startswith("5.")


def _lkj_correction(variable: Any) -> Any:
    """PyMC 5 multiplies an LKJ density by its integral, where it should divide."""
    if not _is_old_lkj(variable):
        return 0.0
    first = _LKJ_PARAMETERS[type(variable.owner.op).__name__]
    parameters = variable.owner.inputs[first : first + 2]
    n, eta = (pt.get_underlying_scalar_constant_value(p).item() for p in parameters)
    # Lewandowski, Kurowicka and Joe (2009).
    log_integral = sum(
        k / 2 * math.log(math.pi)
        + math.lgamma(eta + (n - 1 - k) / 2)
        - math.lgamma(eta + (n - 1) / 2)
        for k in range(1, n)
    )
    return -log_integral - multivariate._lkj_normalizing_constant(eta, n)


def _prior_draw(model: Any, variable: Any) -> Any:
    """A fresh draw of the variable given its parents, on the unconstrained scale."""
    draw = variable.owner.clone().outputs[variable.index]
    if (ordering := _ordering(model, variable)) is not None:
        rising: Any = pt.sort(draw)
        draw = rising if ordering.ascending else rising[..., ::-1]
    transform = model.rvs_to_transforms[variable]
    return draw if transform is None else transform.forward(draw, *variable.owner.inputs)
