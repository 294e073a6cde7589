"""How the mass falls off beyond the walkers.

A *ray* sets out from the outermost walker on one side of a coordinate, and doubles its distance
from the centre in each round. π times the Jacobian is then the mass of that octave, in units of the
walker's own. A ray ends once that is negligible, so a light tail is evaluated only twice as far out
as a walker has been. Other rays close in on the highest peak, in case it is a pole.
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import finite, matmul, select, take, top_k, xp
from .._base.programs import portable
from .._base.staging import AbstractCarried, on_cpu, on_host, replace
from .._base.trees import float_dtype, is_traced
from .._diagnostics.status import Status, flag
from .._diagnostics.verdict import HEAVY_WEIGHT
from .._moves.independence import Points
from .._moves.stretch import Stretches, Tails
from .._proposal.mixture import Mixture
from .._search.launch import HUGE_NEGATIVE
from .._search.table import Peaks

# A coordinate has five rays: both ways along its axis, both ways along the others' regression on
# it, and one inward. So many more stretch all coordinates at once.
_RAYS_A_COORDINATE, _RADIAL_RAYS = 5, 4
# For a ray outward and one inward: the factor on its distance in each round, the rounds, and the
# mass below which it ends.
_FACTOR, _ROUNDS, _LEAST_MASS = (2.0, 1 / 32), (24, 3), (0.01, 0.3)
# The centre is the median of about so many walkers.
_MEDIAN_POINTS = 64
# An inward ray sets out from the upper quartile, by distance, of so many walkers.
_INWARD_CHOICES = 8
# A tail is heavy if its ray outlasts so many rounds, as those of index 3 and less do.
_HEAVY_ROUNDS = 2
# An exponential tail keeps over this much mass in the first round, and a normal one far less.
_FAINT_MASS = 1e-4
# A ray that keeps this much mass to the last shows no sign that the integral converges.
_UNDIMINISHED = 0.3


class Edges(AbstractCarried):
    """The rays. Each sets out from an `anchor`, where log π is `height`. An inward one raises that
    to the greatest log mass that it has met."""

    ways: Stretches
    anchor: Float[Array, "rays d"]
    height: Float[Array, " rays"]
    is_alive: Bool[Array, " rays"]
    is_heavy: Bool[Array, " rays"]

    @classmethod
    def blank(cls, dimension: int, walkers: int) -> "Edges":
        rays = _RAYS_A_COORDINATE * _num_coordinates(dimension, walkers) + _RADIAL_RAYS
        points: Any = np.zeros((rays, dimension), float_dtype())
        flags: Any = np.zeros(rays, bool)
        ways = Stretches(points, points, flags.astype(np.int32), flags)
        return cls(ways, points, points[:, 0], flags, flags)

    def tails(self) -> Tails | None:
        """For a block's stretches. On a CPU one program serves with and without them, which spares
        a compilation. An accelerator would wait at the branch."""
        is_needed = on_cpu() or is_traced(self.is_heavy) or on_host(self.is_heavy).any()
        return (self.ways, self.is_heavy) if is_needed else None

    def _by_kind(self, outward: float, inward: float) -> np.ndarray:
        """For each ray, the value for its direction. The inward rays come first."""
        rays = len(self.height)
        return np.where(np.arange(rays) < rays // _RAYS_A_COORDINATE, inward, outward)

    def _after(self, rounds: Int[Array, ""]) -> tuple[Array, Array]:
        """The rays' points in the next round, and the log Jacobian of the stretch to each."""
        steps = np.log(self._by_kind(*_FACTOR)).astype(float_dtype())
        return self.ways.apply(self.anchor, (rounds + 1).astype(float) * steps)


def _num_coordinates(dimension: int, walkers: int) -> int:
    """All rays fit into one batch of the walkers' size."""
    return min(dimension, (walkers - _RADIAL_RAYS) // _RAYS_A_COORDINATE)


@portable
def lay(walkers: Points, peaks: Peaks | None) -> Edges:
    """If not all coordinates have room, the most outlying do."""
    x, (n, d) = walkers.position, walkers.position.shape
    centre = xp.median(x[:: max(n // _MEDIAN_POINTS, 1)], axis=0)
    offsets, m = x - centre[None], _num_coordinates(d, n)
    scaled = finite(offsets / xp.mean(xp.abs(offsets), axis=0, keepdims=True))
    chosen = xp.arange(d) if m == d else top_k(xp.max(xp.abs(scaled), axis=0), m)[1]
    own = offsets[:, chosen] - xp.mean(offsets[:, chosen], axis=0, keepdims=True)
    axes = xp.eye(d)[chosen]
    slopes = xp.where(axes == 1, 1, finite(matmul(own.T, offsets) / xp.sum(own**2, 0)[:, None]))
    sides = xp.argmax(xp.concatenate([own, -own], axis=1), axis=0)
    farthest = top_k(xp.sum(scaled**2, axis=1), _RADIAL_RAYS)[1].astype(sides.dtype)

    summit = centre
    if peaks is not None:
        heights = xp.where(peaks.shapes.active, peaks.heights, -xp.inf)
        summit = take(peaks.shapes.means, xp.argmax(heights))

    # Most walkers may lie nearer to a pole than the scouts have placed it.
    some = np.arange(_INWARD_CHOICES) * (n // _INWARD_CHOICES)
    distances = xp.abs(x[some][:, chosen] - summit[chosen][None])
    inward = xp.argsort(distances, axis=0)[3 * _INWARD_CHOICES // 4 - 1] * (n // _INWARD_CHOICES)
    rows = xp.concatenate([inward, sides, sides, farthest])
    index = np.arange(len(rows))
    names = [chosen] * _RAYS_A_COORDINATE + [xp.argmax(xp.abs(take(scaled, farthest)), axis=1)]
    ways = Stretches(
        xp.where(index[:, None] < m, summit[None], centre[None]),
        xp.concatenate([axes, axes, axes, slopes, slopes, xp.zeros((_RADIAL_RAYS, d))]),
        xp.concatenate([x.astype(xp.int32) for x in names]),
        xp.asarray(index >= _RAYS_A_COORDINATE * m),
    )
    anchor, height = take(x, rows), take(walkers.log_target, rows)
    can_move = xp.any(ways.apply(anchor, xp.ones(len(rows)))[0] != anchor, axis=1)
    return Edges(ways, anchor, height, can_move & (height > HUGE_NEGATIVE), xp.zeros_like(can_move))


@portable
def extend(edges: Edges, like: Float[Array, "n d"], rounds: Int[Array, ""]) -> Float[Array, "n d"]:
    """The rays' points after so many rounds, padded with NaN."""
    points = select(edges.is_alive, edges._after(rounds)[0], edges.anchor * xp.nan)
    return xp.concatenate([points, like[len(points) :] * xp.nan])


@portable
def mark_missed(
    edges: Edges, reached: Points, rounds: Int[Array, ""], mixture: Mixture, num_parents: Array
) -> Edges:
    """Stretch along each parent's ray that has found mass where the `mixture` has none.

    A non-centred scale has such a tail: far down its log, the effects cease to depend on it, and no
    flow follows that. Hamiltonian moves in the flow's space would neither get there nor leave.
    """
    assert mixture.curved is not None
    position, heights = (x[: len(edges.height)] for x in (reached.position, reached.log_target))
    there, here = xp.split(mixture.log_prob(xp.concatenate([position, edges.anchor])), 2)
    is_missed = heights - there > xp.median(edges.height - here) + math.log(HEAVY_WEIGHT)
    is_missed &= heights - edges.height + edges._after(rounds)[1] > math.log(_FAINT_MASS)
    places = take(xp.argsort(mixture.curved.flow.order).astype(np.int32), edges.ways.coordinate)
    is_missed &= (places < num_parents) & edges._by_kind(True, False)
    return replace(edges, is_heavy=edges.is_heavy | is_missed)


@portable
def assess(
    edges: Edges, reached: Points, rounds: Int[Array, ""]
) -> tuple[Edges, Bool[Array, ""], Bool[Array, ""], Int[Array, ""], Int[Array, ""]]:
    """Also whether the stage has ended, whether a tail has proved heavy, the status that it raises,
    and the coordinate to blame for either, or −1."""
    log_masses = reached.log_target[: len(edges.height)] - edges.height + edges._after(rounds)[1]
    least = np.log(edges._by_kind(*_LEAST_MASS)).astype(float_dtype())
    is_alive = edges.is_alive & (log_masses > least)
    has_lasted = is_alive & (rounds + 1 >= edges._by_kind(*_ROUNDS).astype(np.int32))
    is_heavy = is_alive & edges._by_kind(True, False) & (rounds + 1 == _HEAVY_ROUNDS)
    # A pole goes on rising. A peak that is merely far above the walker gains its height only once.
    gain = xp.where(is_alive & edges._by_kind(False, True), xp.maximum(log_masses, 0), 0)
    edges = replace(
        edges,
        height=edges.height + gain,
        is_alive=is_alive & ~has_lasted,
        is_heavy=edges.is_heavy | is_heavy,
    )

    worst = xp.argmax(xp.where(has_lasted, log_masses, xp.where(is_heavy, -1e30, -xp.inf)))
    is_improper = has_lasted[worst] & (log_masses[worst] > math.log(_UNDIMINISHED))
    status = flag(Status.IMPROPER, is_improper)
    status |= flag(Status.TAILS_UNREACHED, has_lasted[worst] & ~is_improper)
    culprit = xp.where((has_lasted | is_heavy)[worst], edges.ways.coordinate[worst], -1)
    return edges, ~xp.any(edges.is_alive) | is_improper, xp.any(is_heavy), status, culprit
