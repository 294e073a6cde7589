"""A likelihood and a prior, as the users of nested samplers write them."""

import dataclasses
import functools
import pickle
import sys
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..._base.staging import Partitioned, replace
from ..._base.traced import Traced, trace
from ..._base.trees import broadcast_like, is_traced
from ..._target.density import wide_values
from ..._target.model import AbstractChart, Labels, Located, Model, Support, support_of
from ..._target.starts import Normal
from ..._target.target import AbstractHostDensity
from ..black_box import BlackBox
from ..periodic import flags_by_name
from .cube import Cube, Transform
from .priors import AbstractPrior, Placed, flatten, log_normal, rounding_of

Likelihood = Callable[..., PyTree] | BlackBox

# A start so much wider than its bounds is uniform between them.
_WIDE = 1e3


def from_likelihood(
    loglik: Likelihood,
    prior: Mapping[str, object] | None = None,
    *,
    prior_transform: Transform | None = None,
    dimension: int | None = None,
    periodic: PyTree = None,
    args: PyTree = None,
) -> Model:
    """A log-likelihood and a prior, for `sample(model, key=key)`.

    The prior is the start, the draws are the likelihood's parameters, and `log_evidence` is the
    marginal likelihood. `result.logdensity` is the log of the prior times the likelihood; with a
    `prior_transform`, whose prior is 1 on the cube, that is the log-likelihood.

    Args:
        loglik: `parameters -> scalar`, in JAX or in a `black_box`. It is never called outside the
            prior's support.
        prior: A dict of SciPy or NumPyro distributions, and of numbers, which are held fixed.
            `loglik` takes a dict with the same keys.
        prior_transform: In place of `prior`, a function in NumPy or JAX from a point of the unit
            cube to what `loglik` takes. It may write into its argument.
        dimension: That of the cube.
        periodic: What wraps around the ends of its prior: a list of names, or of the cube's
            indices; or flags, as `sample` takes them. It may be given to `sample` instead.
        args: Data, for a likelihood of the form `loglik(parameters, args)`.
    """
    is_on_host = isinstance(loglik, BlackBox)
    if not (is_on_host or callable(loglik)):
        raise TypeError(f"`loglik` must be a function or a `black_box`; got {loglik!r}.")
    if (prior is None) == (prior_transform is None):
        raise TypeError("Give either `prior`, or `prior_transform` and `dimension`.")
    if prior is None:
        joint = Cube.read(prior_transform, dimension, not is_on_host or loglik.vectorized)
    elif dimension is None:
        joint = Independent.read(prior)
    else:
        raise TypeError("`dimension` goes with `prior_transform`; a `prior` has its own.")
    return _model(loglik, prior or {}, joint, args, None, periodic)


def _model(
    loglik: Likelihood,
    prior: Mapping[str, object],
    joint: "Independent | Cube",
    args: PyTree,
    flags: PyTree,
    periodic: PyTree,
) -> Model:
    """`flags` mark the coordinates that are periodic already, and `periodic` adds to them."""
    if periodic is not None:
        joint, more = joint.with_periodic(periodic)
        flags = more if flags is None else jax.tree.map(np.logical_or, flags, more)
        flags = flags if any(map(np.any, jax.tree.leaves(flags))) else None

    def choose(if_periodic: float, otherwise: float) -> PyTree:
        return jax.tree.map(lambda flag: np.where(flag, if_periodic, otherwise), flags)

    supports = joint.supports(flags) if isinstance(joint, Cube) else joint.supports(prior, flags)
    logdensity, chart = _posterior(loglik, joint, flags)
    return Model(
        logdensity=logdensity,
        start=Normal(joint.zeros(), 1.0 if flags is None else choose(_WIDE, 1.0)),
        args=args,
        constrain=chart,
        labels=Labels(links=(), supports=supports),
        bounds=None if flags is None else (choose(0.0, -np.inf), choose(1.0, np.inf)),
        periodic=flags,
        with_periodic=functools.partial(_model, loglik, prior, joint, args, flags),
    )


class Independent(eqx.Module):
    """A dict of independent priors. `names` is the user's order, which JAX would sort.

    It has the methods of a `Cube`, which is the other form that a prior can take.
    """

    priors: dict[str, AbstractPrior]
    fixed: dict[str, ArrayLike]
    names: tuple[str, ...] | None = eqx.field(static=True)

    @classmethod
    def read(cls, prior: Mapping[str, Any]) -> "Independent":
        if not isinstance(prior, Mapping) or not all(isinstance(name, str) for name in prior):
            raise TypeError(
                "`prior` must be a dict from names to distributions and numbers. A function of "
                f"the unit cube goes in `prior_transform`. Got {prior!r}."
            )
        fixed = {
            name: np.asarray(entry) if isinstance(entry, list | tuple) else entry
            for name, entry in prior.items()
            if _is_numeric(entry)
        }
        priors = {name: _read(name, entry) for name, entry in prior.items() if name not in fixed}
        if not priors:
            raise ValueError("`prior` must hold at least one distribution; nothing is left to fit.")
        return cls(priors=priors, fixed=fixed, names=tuple(prior))

    def zeros(self) -> PyTree:
        return {name: np.zeros(prior.shape) for name, prior in self.priors.items()}

    def place(self, z: PyTree) -> Placed:
        placed = {name: prior.place(z[name]) for name, prior in self.priors.items()}
        return Placed(
            {name: part.value for name, part in placed.items()},
            jnp.asarray(sum(part.log_base for part in placed.values())),
            jnp.asarray(sum(part.log_prior for part in placed.values())),
        )

    def with_periodic(self, periodic: PyTree) -> tuple["Independent", PyTree]:
        """This prior made ready for the user's `periodic`, and that as flags like z."""
        periodic = flags_by_name(periodic, self.priors)
        if not isinstance(periodic, Mapping) or not set(periodic) <= {*self.priors, *self.fixed}:
            raise ValueError(
                f"`periodic` must list names among {list(self.priors)}, or map them to flags; "
                f"got {periodic!r}."
            )
        given = {name: periodic.get(name, False) for name in self.priors}
        flags = jax.tree.map(lambda x: x != 0, broadcast_like(given, self.zeros(), "periodic"))
        priors = dict(self.priors)
        for name in filter(lambda name: flags[name].any(), flags):
            priors[name] = priors[name].on_circle()
            ends = priors[name].ends()
            if not (is_traced(ends) or all(np.isfinite(x).all() for x in ends)):
                raise ValueError(f"{name!r} is periodic, so its prior must lie on an interval.")
        return replace(self, priors=priors), flags

    def supports(self, stated: Mapping[str, object], periodic: PyTree) -> tuple[Support, ...]:
        """The walls that each distribution has `stated`, or else those around which it wraps."""
        found = []
        for name, prior in self.priors.items():
            wraps = False if periodic is None else periodic[name]
            if np.any(wraps) and not is_traced(prior.ends()):
                walls = prior.ends()
            elif (support := getattr(stated[name], "support", None)) is None:
                continue
            elif hasattr(support, "event_dim"):
                from ..numpyro.site import walls_of

                walls = walls_of(support)
            else:
                walls = support()
            wraps = wraps & np.isfinite(walls[0]) & np.isfinite(walls[1])
            found.append(support_of(name, prior.shape, walls, wraps))
        return tuple(found)

    def rounding(self, z: PyTree, value: PyTree) -> tuple[Array, Array]:
        """The numbers that make up a value, and the step to which each is rounded."""
        return rounding_of(value, {name: prior.varying() for name, prior in self.priors.items()})


def _is_numeric(entry: object) -> bool:
    if isinstance(entry, list | tuple):
        return all(map(_is_numeric, entry)) and not is_traced(entry)
    return eqx.is_array_like(entry) and np.dtype(getattr(entry, "dtype", float)).kind in "biuf"


def _read(name: str, distribution: Any) -> AbstractPrior:
    numpyro = sys.modules.get("numpyro")
    if numpyro is not None and isinstance(distribution, numpyro.distributions.Distribution):
        from .numpyro_priors import read_numpyro as read
    else:
        from .scipy_priors import read_scipy as read
    try:
        prior = read(distribution)
    except ValueError as error:
        raise ValueError(f"The prior of {name!r} cannot be used: {error}.") from error
    if prior is None:
        raise TypeError(
            f"The prior of {name!r} must be a number, or a continuous distribution of SciPy's or "
            "NumPyro's with its parameters given, such as `scipy.stats.gamma(2)`; got "
            f"{distribution!r}. Any other prior can be written as a `prior_transform`."
        )
    return prior


class Chart(AbstractChart):
    """A position is z, but a `periodic` coordinate holds Φ(z), which wraps around (0, 1)."""

    joint: Independent | Cube
    periodic: PyTree

    def place(self, position: PyTree) -> tuple[PyTree, Placed]:
        """z, and the parameters with the prior's density of the position."""
        if self.periodic is None:
            return position, self.joint.place(position)
        opened = jax.tree.map(
            lambda x, on: special.ndtri(jnp.where(on, x, 0.5)), position, self.periodic
        )
        z = jax.tree.map(jnp.where, self.periodic, opened, position)
        placed = self.joint.place(z)
        log_normals = jax.vmap(log_normal)(flatten(opened))
        log_slope = -jnp.sum(jnp.where(flatten(self.periodic), log_normals, 0))
        return z, placed._replace(log_base=placed.log_base + log_slope)

    def locate(self, position: PyTree) -> Located:
        z, (value, log_base, log_prior) = self.place(position)
        fixed = jax.tree.map(jnp.asarray, self.joint.fixed)
        draw = value | fixed if fixed else value
        return Located(draw, log_base - log_prior, *self.joint.rounding(z, value), log_prior)


def _posterior(
    loglik: Likelihood, joint: Independent | Cube, periodic: PyTree
) -> tuple[Any, Chart]:
    """The density, and its chart. A fixed integer that JAX would wrap is a float there."""
    names, fixed = joint.names, joint.fixed
    in_jax = jax.tree.map(_without_wrapping, fixed)
    chart = Chart(replace(joint, fixed=in_jax) if fixed else joint, periodic)
    if not isinstance(loglik, BlackBox):
        return _InJax(loglik if names is None else _OfDict(loglik, names, in_jax), chart), chart
    if names is not None:
        # The fixed values join on the host, where float32 cannot round them.
        fixed = jax.tree.map(lambda x: np.array(x) if eqx.is_array(x) else x, fixed)
        function = _OfDict(loglik.function, names, fixed, loglik.vectorized)
        identity = loglik.identity, names, pickle.dumps(fixed)
        loglik = dataclasses.replace(loglik, function=function, identity=identity)
    return _OnHost(loglik, chart), chart


def _without_wrapping(value: ArrayLike) -> ArrayLike:
    is_wide = wide_values(np.asarray(value) if isinstance(value, int) else value).size
    return np.asarray(value, float) if is_wide else value


class _OfDict(eqx.Module):
    """The likelihood as a function of the free parameters. It gets all, in the user's order."""

    function: Callable[..., PyTree]
    names: tuple[str, ...] = eqx.field(static=True)
    fixed: dict[str, ArrayLike]
    vectorized: bool = eqx.field(static=True, default=False)

    def __call__(self, free: dict[str, Array | np.ndarray], *args: PyTree) -> PyTree:
        fixed = self.fixed
        if self.vectorized:
            size = len(jax.tree.leaves(free)[0])
            fixed = {name: np.repeat(np.array([x]), size, 0) for name, x in fixed.items()}
        parameters = free | fixed
        return self.function({name: parameters[name] for name in self.names}, *args)


class _InJax(eqx.Module):
    """The log-likelihood plus the prior's log density of the position."""

    loglik: Callable[..., PyTree]
    chart: Chart

    def __call__(self, position: PyTree, *args: PyTree) -> PyTree:
        value, log_base, _ = self.chart.place(position)[1]

        def add_prior(loglik: Any) -> Any:
            # `sample` has the words for a return of the wrong kind.
            if not eqx.is_array_like(loglik) or jnp.iscomplexobj(loglik):
                return loglik
            total = jnp.asarray(loglik).astype(log_base.dtype) + log_base
            return jnp.where(log_base == -jnp.inf, log_base, total)

        returned = self.loglik(value, *args)
        if isinstance(returned, tuple) and returned:
            return (add_prior(returned[0]), *returned[1:])
        return add_prior(returned)


def _place(chart: Chart, position: PyTree) -> tuple[PyTree, Array]:
    return chart.place(position)[1][:2]


class _OnHost(eqx.Module, AbstractHostDensity):
    """The same for a black box, which is not called where the prior is zero."""

    box: BlackBox
    chart: Chart | Traced

    def traced(self, position: PyTree) -> AbstractHostDensity:
        return replace(self, chart=trace(_place, Partitioned(self.chart), position))

    def evaluate(
        self,
        positions: PyTree,
        args: Partitioned | None,
        live: Bool[Array, " n"],
        ticket: Int[Array, ""] | None = None,
    ) -> tuple[Float[Array, " n"], Int[Array, " n"]]:
        assert isinstance(self.chart, Traced)
        values, log_bases = jax.vmap(self.chart)(positions)
        live &= log_bases > -jnp.inf
        logliks, serials = self.box.evaluate(values, args, live, ticket)
        return jnp.where(live, logliks, 0) + log_bases, serials
