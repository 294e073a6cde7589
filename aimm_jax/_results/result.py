"""The one result."""

from typing import Any, Literal

import equinox as eqx
from jaxtyping import PyTree

from .._base.storage import Location
from .._problem.model import Model
from . import file
from .arviz import to_arviz
from .columns import is_concrete
from .fields import AbstractResult
from .modes import Mode, find_modes
from .plot import Names, plot
from .summary import MOST_ROWS, summarise


class Result(AbstractResult):
    """What `sample` returns: a pytree, so it passes through `jit` and `vmap`.

    `draws` has the position's structure, with leading axes chain and draw. `ess` (bulk),
    `ess_tail`, `rhat`, `mcse_mean` and `mcse_sd` have the position's structure and shapes.
    `aux` holds the density's derived values, with leading axes chain and draw, or is None.
    `search` says how hard the method looked for modes, or is None if it made no search.
    """

    def summary(self, max_rows: int | None = MOST_ROWS) -> str:
        """Estimates, diagnostics, the evidence and the verdict, as text.

        A table of over `max_rows` rows loses its middle. A result from `vmap` has a row a run.
        """
        return summarise(self, max_rows).text() if is_concrete(self) else eqx.tree_pformat(self)

    def modes(self) -> list[Mode]:
        """The basins of the density among which the draws divide, heaviest first. Outside `jit`.

        Each has a `weight` with its `weight_error`, a `log_evidence`, a `peak` and a `mask`.
        """
        return find_modes(self)

    def to_arviz(self, *, model: Model | None = None) -> Any:
        """The draws, `aux` and sample statistics for ArviZ, with the evidence among the `attrs`.

        Given the `model` that `from_numpyro` or `from_pymc` returned, it has the `log_likelihood`
        group too, which `arviz.loo` needs.
        """
        return to_arviz(self, model)

    def plot(
        self,
        kind: Literal["corner", "trace", "warmup"] = "corner",
        *,
        names: Names = None,
        ax: Any = None,
    ) -> Any:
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

        `like` is any position of the saved structure. A custom pytree class needs it, since
        loading imports nothing; without it a named tuple comes back as a stand-in class.
        """
        return file.load(cls, path, like)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str | None:
        return summarise(self).html() if is_concrete(self) else None
