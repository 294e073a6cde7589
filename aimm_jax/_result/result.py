"""The one result."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._base.storage import Location
from .._base.trees import namespace
from .._target.model import Model
from . import file
from .arviz import to_arviz
from .derive import select, transform
from .fields import AbstractResult, is_concrete, log_posterior
from .getdist import to_getdist
from .modes import Mode, find_modes
from .plot import Names, plot
from .reweight import reweight
from .summary import MOST_ROWS, summarise

if TYPE_CHECKING:
    from getdist import MCSamples
    from matplotlib.figure import Figure

    from .plot import Panels


class Result(AbstractResult):
    """What `sample` returns: a pytree, so it passes through `jit` and `vmap`.

    `draws` has the position's structure, with leading axes chain and draw. `ess` (bulk),
    `ess_tail`, `rhat`, `mcse_mean` and `mcse_sd` have the position's structure and shapes.
    `aux` holds the density's derived values, with leading axes chain and draw, or is None.
    `search` says how hard the method looked for modes, or is None if it made no search.
    `peaks` has the flat points that it reached, and the log mass of each, for `reweight`.
    `log_prior` and `log_likelihood` are each draw's, with no Jacobian, or None without a model.
    """

    def summary(
        self, max_rows: int | None = MOST_ROWS, *, var_names: Sequence[str] | None = None
    ) -> str:
        """Estimates, diagnostics, the evidence and the verdict, as text.

        A table of over `max_rows` rows loses its middle. A result from `vmap` has a row a run.
        `var_names` picks the variables that the tables show; the verdict is on them all.
        """
        if not is_concrete(self):
            return eqx.tree_pformat(self)
        return summarise(self, max_rows, var_names).text()

    def modes(self) -> list[Mode]:
        """The basins of the density among which the draws divide, heaviest first. Outside `jit`.

        Each has a `weight` with its `weight_error`, a `log_evidence`, a `peak` and a `mask`.
        """
        return find_modes(self)

    def samples(self, num: int | None = None) -> PyTree:
        """The draws along one leading axis: all of them, or at most `num`, spread evenly."""
        if num is not None and (isinstance(num, bool) or not isinstance(num, Integral) or num < 1):
            raise ValueError(f"`num` must be a positive integer or None; got {num!r}.")
        *batch, chains, length = self.logdensity.shape
        total = chains * length
        draws = jax.tree.map(lambda x: _in_one_row(x, len(batch)), self.draws)
        if num is None or num >= total:
            return draws
        chosen = (2 * np.arange(num) + 1) * total // (2 * num)
        return jax.tree.map(lambda x: x.take(chosen, axis=len(batch)), draws)

    @property
    def best(self) -> PyTree:
        """The draw of highest density in the user's coordinates, with no Jacobian."""
        axis = np.ndim(self.status)
        heights = _in_one_row(log_posterior(self), axis)
        xp = namespace(heights)
        index = xp.argmax(xp.where(xp.isnan(heights), -np.inf, heights), axis=axis)

        def pick(x: Array) -> Array:
            at = index.reshape(index.shape + (1,) * (x.ndim - axis))
            return namespace(x).take_along_axis(x, at, axis).squeeze(axis)

        return jax.tree.map(pick, self.samples())

    def reweight(self, log_ratio: Callable[[PyTree], ArrayLike] | ArrayLike) -> "Result":
        """A result for the density times `exp(log_ratio(draw))`, by resampling. Outside `jit`.

        It has its own evidence, diagnostics and verdict. It is not `ok` if the weights are too
        uneven, or may revive a mode that has no draws. `log_ratio` is a JAX function of one draw,
        or an array with a value for each. NaN counts as -inf, and is added to `num_nan`.
        The ratio is added to `logdensity` and `log_likelihood`. `mixture`, `warmup` and the other
        counts stay those of the first run.
        """
        return reweight(self, log_ratio)

    def select(self, which: Mode | ArrayLike) -> "Result":
        """A result for one of `modes()`, or for the draws under a boolean mask. Outside `jit`.

        It has the evidence of that part, and its own diagnostics and verdict. The draws are laid
        end to end and cut into equal chains, which leaves out fewer than one for each chain.
        """
        return select(self, which)

    def transform(self, function: Callable[[PyTree], PyTree]) -> "Result":
        """A result of each `function(draw)`, with fresh diagnostics and modes. Outside `jit`.

        The evidence, `logdensity`, `aux` and `mixture` stay those of the density that was sampled.
        A variable keeps its axes if it keeps its name and shape, and its bounds and period if it
        keeps its values. A function that JAX cannot trace is called on one draw at a time.
        """
        return transform(self, function)

    def to_arviz(
        self,
        *,
        model: Model | None = None,
        var_names: Sequence[str] | None = None,
        posterior_predictive: bool = False,
    ) -> Any:
        """The draws, `aux` and sample statistics for ArviZ, with the evidence among the `attrs`.

        A name that is taken, by `chain`, `draw`, an axis or another variable, gains an underscore.
        A bare `aux` is named `aux`, and a leaf of it whose name a draw has gets the prefix `aux.`.

        Args:
            model: What `from_numpyro` or `from_pymc` returned. It adds the groups `observed_data`
                and `log_likelihood`, which `arviz.loo` needs.
            var_names: The variables of the `posterior` group; all by default.
            posterior_predictive: Whether to draw new data from the `model` at each draw.
        """
        return to_arviz(self, model, var_names, posterior_predictive)

    def to_getdist(self) -> "MCSamples":
        """The draws and `aux` as getdist's `MCSamples`, with the chains apart and their bounds.

        `loglikes` is minus the log density, prior included, with no Jacobian. Deterministic
        variables, `aux`, `log_prior` and `log_likelihood` are derived parameters.
        """
        return to_getdist(self)

    def plot(
        self,
        kind: Literal["corner", "trace", "warmup"] = "corner",
        *,
        names: Names = None,
        ax: "Panels" = None,
    ) -> "Figure":
        """Draw a corner plot, the traces or the course of warm-up, and return the figure.

        Args:
            kind: The corner plot has the mixture's ellipses over the draws, coloured by mode.
            names: The parameters to show, named as in the summary, or a dict from those to labels,
                or a label for every parameter. By default, the first eight.
            ax: Matplotlib axes to draw on: n × n for a corner plot of n parameters, or one for
                two parameters; n for the traces; four for warm-up.
        """
        return plot(self, kind, names, ax)

    def save(self, path: Location) -> None:
        """Write the whole result to one file, atomically. It is an `.npz` archive, no pickle."""
        file.save(self, path)

    @classmethod
    def load(cls, path: Location, *, like: PyTree = None) -> "Result":
        """Read what `save` wrote. With float64 off, float64 arrays stay whole, in NumPy.

        Loading imports nothing, so a named tuple or a custom pytree class comes back as a stand-in
        with the same fields. To have the class itself, give `like`: any position of the saved
        structure, any `aux`, or the pair `(position, aux)`.
        """
        return file.load(cls, path, like)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str | None:
        return summarise(self).html() if is_concrete(self) else None


def _in_one_row(x: Array, axis: int) -> Array:
    """With the chains, which lie along `axis`, laid end to end."""
    return x.reshape(*x.shape[:axis], x.shape[axis] * x.shape[axis + 1], *x.shape[axis + 2 :])
