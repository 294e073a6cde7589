"""A likelihood and priors of bilby's, as one function of the unit cube."""

import contextlib
import copy
import dataclasses
import inspect
import math
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from bilby.core.prior import JointPrior, MultivariateGaussianDist
from jaxtyping import Float

from .._target.agreement import NUM_DRAWS, compare_with_draws
from .likelihood.cube import require_repeatable

# bilby's stand-in for -inf is the lowest float, to which a likelihood may have added something.
_AS_ZERO = -1e300
# A share of the prior is measured in batches of this many draws, until as many have passed, which
# leaves an error under 0.003 in log Z, or until this many batches are spent.
_SHARE_DRAWS, _SHARE_BATCHES = 100_000, 100
# The points at which the transform is tried, and the most that are tried for one that is allowed.
_TRIAL_POINTS, _MOST_TRIES = 64, 10_000

Point = Float[np.ndarray, " d"]


class CubePrior:
    """A coordinate for each of the `names`, then one for each mixture, which chooses its mode.

    bilby's own transform makes that choice at random, and ignores a joint prior's bounds.
    """

    def __init__(self, priors: Any, names: list[str], fixed: dict[str, Any]) -> None:
        self.priors, self.names, self.fixed = priors, names, fixed
        shared = (priors[name].dist for name in names if isinstance(priors[name], JointPrior))
        self._joints = list({id(joint): joint for joint in shared}.values())
        self.dimension = len(names) + sum(map(_is_mixture, self._joints))
        for joint in self._joints:
            if not set(joint.names) <= set(names):
                raise ValueError(f"All of the joint prior's {joint.names} must be sampled.")
            if _is_mixture(joint) and _is_bounded(joint):
                raise ValueError(
                    f"The joint prior of {joint.names} has both modes and bounds, and bilby's "
                    "draws and density then weigh the modes differently. Use a `Constraint`."
                )
        trials = np.random.default_rng(0).random((_TRIAL_POINTS, self.dimension))
        require_repeatable(self.values(trials), self.values(trials), "The priors' `rescale`")

    def values(self, cube: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n names"]:
        return np.array([[draw[name] for name in self.names] for draw in map(self.draw, cube)])

    def draw(self, u: Point) -> dict[str, Any]:
        own, choices = dict(zip(self.names, u, strict=False)), iter(u[len(self.names) :])
        rescaled = self.priors.rescale(self.names, u[: len(self.names)])
        found = dict(zip(self.names, rescaled, strict=True))
        # A dict of priors deals a joint prior's values out in its own order, if at all.
        for joint in self._joints:
            options = {"mode": _mode(joint, next(choices))} if _is_mixture(joint) else {}
            values = joint.rescale(np.array([own[name] for name in joint.names]), **options)
            found.update(zip(joint.names, np.ravel(values), strict=True))
        return self.fixed | {name: np.reshape(x, ())[()] for name, x in found.items()}

    def allows(self, draw: dict[str, Any]) -> bool:
        is_within = all(_within(joint, draw) for joint in self._joints)
        return is_within and bool(np.all(self.priors.evaluate_constraints(dict(draw))))

    def allowed_points(self) -> Iterator[Point]:
        rng = np.random.default_rng(0)
        tries = (rng.random(self.dimension) for _ in range(_MOST_TRIES))
        return (u for u in tries if self.allows(self.draw(u)))

    def log_share(self, constrained: bool) -> tuple[float, float]:
        """bilby renormalises a prior to what it `allows`. The log of that share, with its error."""
        rng, names = (
            np.random.default_rng(0),
            [*self.names, *(n for n in self.fixed if n in self.priors)],
        )

        def within_bounds(joint: Any) -> Any:
            values = joint.rescale(rng.random((_SHARE_DRAWS, len(joint.names))))
            return _within(joint, dict(zip(joint.names, np.atleast_2d(values.T), strict=True)))

        def within_constraints(priors: Any) -> Any:
            # bilby's own draws keep to the bounds.
            return priors.evaluate_constraints(priors.sample_subset(names, _SHARE_DRAWS))

        parts = [_log_share(within_bounds, joint) for joint in self._joints if _is_bounded(joint)]
        parts += [_log_share(within_constraints, self.priors)] if constrained else []
        return sum(log for log, _ in parts), math.hypot(*(error for _, error in parts))

    def inconsistent(self) -> list[str]:
        """The names whose prior has a density that is not that of its `rescale`."""
        return [name for name in self.names if _differs(self.priors[name])]


def _is_mixture(joint: Any) -> bool:
    return isinstance(joint, MultivariateGaussianDist) and joint.nmodes > 1


def _mode(joint: Any, u: float) -> int:
    return int(np.searchsorted(np.cumsum(joint.weights)[:-1], u * np.sum(joint.weights), "right"))


def _is_bounded(joint: Any) -> bool:
    """Any other kind of joint prior is trusted to keep its transform within its bounds."""
    is_gaussian = isinstance(joint, MultivariateGaussianDist)
    return is_gaussian and bool(np.isfinite(list(joint.bounds.values())).any())


def _within(joint: Any, draw: dict[str, Any]) -> Any:
    bounds = joint.bounds.items() if _is_bounded(joint) else ()
    return np.all([(low <= draw[name]) & (draw[name] <= high) for name, (low, high) in bounds], 0)


def _log_share(passes: Any, subject: Any) -> tuple[float, float]:
    passed, tried = 0, 0
    while passed < _SHARE_DRAWS and tried < _SHARE_DRAWS * _SHARE_BATCHES:
        passed += np.count_nonzero(np.broadcast_to(passes(subject), _SHARE_DRAWS))
        tried += _SHARE_DRAWS
    if not passed:
        return math.nan, math.nan
    return math.log(passed / tried), math.sqrt(1 / passed - 1 / tried)


def _differs(prior: Any) -> bool:
    if isinstance(prior, JointPrior) or hasattr(prior, "condition_func"):
        return False
    # A user's prior need not take a batch, nor have a density; and one with atoms has none.
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        draws = np.asarray(prior.rescale(np.random.default_rng(0).random(NUM_DRAWS)), float)
        if len(np.unique(draws)) == NUM_DRAWS and not np.isnan(prior.ln_prob(draws)).any():
            return compare_with_draws(draws, prior.ln_prob).differs
    return False


@dataclasses.dataclass(eq=False)
class CubeLikelihood:
    """The log-likelihood at a point of the cube, and -inf where the prior does not allow it.

    Likelihoods, waveform generators and priors all keep the point that they are working on. So
    each thread of a pool gets a copy, as each process does; if there can be none, they take turns.
    """

    likelihood: Any
    prior: CubePrior
    use_ratio: bool

    def __post_init__(self) -> None:
        self._lock, self._local = threading.Lock(), threading.local()
        self._local.own = self.likelihood, self.prior

    def __reduce__(self) -> tuple[Any, ...]:
        return CubeLikelihood, (self.likelihood, self.prior, self.use_ratio)

    def __call__(self, u: Point) -> float:
        if not hasattr(self._local, "own"):
            self._local.own = None
            with self._lock, contextlib.suppress(Exception):
                self._local.own = copy.deepcopy((self.likelihood, self.prior))
        likelihood, prior = self._local.own or (self.likelihood, self.prior)
        with self._lock if likelihood is self.likelihood else contextlib.nullcontext():
            draw = prior.draw(u)
            value = _call(likelihood, draw, self.use_ratio) if prior.allows(draw) else -math.inf
        return -math.inf if value < _AS_ZERO else value


def _call(likelihood: Any, parameters: dict[str, Any], use_ratio: bool) -> float:
    """The older kind of likelihood reads its `parameters`, even under a ratio that takes them."""
    method = likelihood.log_likelihood_ratio if use_ratio else likelihood.log_likelihood
    if not (_takes_parameters(method) and _takes_parameters(likelihood.log_likelihood)):
        likelihood.parameters.update(parameters)
    return method(parameters=parameters) if _takes_parameters(method) else method()


def _takes_parameters(method: Any) -> bool:
    return "parameters" in inspect.signature(method).parameters
