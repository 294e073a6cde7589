"""A likelihood and a prior, as the users of nested samplers write them."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ..._target.model import Labels, Model
from ..._target.starts import Normal
from ..black_box import BlackBox
from .cube import Cube
from .joint import AbstractJoint, Independent
from .posterior import posterior
from .supports import read_supports

# A start so much wider than its bounds is uniform between them.
_WIDE = 1e3


def from_likelihood(
    loglik: Any,
    prior: Mapping[str, Any] | None = None,
    *,
    prior_transform: Callable[[Any], Any] | None = None,
    dimension: int | None = None,
    periodic: Any = None,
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
    loglik: Any,
    prior: Mapping[str, Any],
    joint: AbstractJoint,
    args: PyTree,
    flags: PyTree,
    periodic: Any,
) -> Model:
    """`flags` mark the coordinates that are periodic already, and `periodic` adds to them."""
    if periodic is not None:
        joint, more = joint.with_periodic(periodic)
        flags = more if flags is None else jax.tree.map(np.logical_or, flags, more)
        flags = flags if any(map(np.any, jax.tree.leaves(flags))) else None

    def choose(if_periodic: float, otherwise: float) -> PyTree:
        return jax.tree.map(lambda flag: np.where(flag, if_periodic, otherwise), flags)

    logdensity, chart = posterior(loglik, joint, flags)
    return Model(
        logdensity=logdensity,
        start=Normal(joint.zeros(), 1.0 if flags is None else choose(_WIDE, 1.0)),
        args=args,
        constrain=chart,
        labels=Labels(links=(), supports=read_supports(prior, joint.zeros(), flags)),
        bounds=None if flags is None else (choose(0.0, -np.inf), choose(1.0, np.inf)),
        periodic=flags,
        with_periodic=functools.partial(_model, loglik, prior, joint, args, flags),
    )
