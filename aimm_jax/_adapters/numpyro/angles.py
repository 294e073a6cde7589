"""Angles under `CircularReparam`, which repeats their density along the whole line.

That suits NUTS, but has no finite integral. Here each is held to one turn.
"""

import math

import numpyro.distributions as dist
from numpyro.primitives import Messenger

from ..._target.model import Support, support_of
from .private import circular_factor, circular_site, is_scanned
from .site import Site, Trace, family, rows_of, samples


def find_angles(trace: Trace) -> tuple[str, ...]:
    names = tuple(
        name
        for name, site in samples(trace).items()
        if family(site) is dist.ImproperUniform and circular_factor(name) in trace
    )
    if scanned := [name for name in names if is_scanned(trace[name])]:
        raise ValueError(
            f"`CircularReparam` makes {scanned} improper inside a `scan`. Drop it: an angle is "
            "sampled as it is."
        )
    return names


def angle_supports(angles: tuple[str, ...]) -> dict[str, Support]:
    """Of the sites that `CircularReparam` made, and of those that they stand for."""
    names = (name for angle in angles for name in (angle, circular_site(angle)))
    return {name: support_of(name, (), (-math.pi, math.pi), True) for name in names}


class OneTurn(Messenger):
    """Gives each angle a uniform prior on (−π, π), and takes its constant out of the factor."""

    def __init__(self, angles: tuple[str, ...]) -> None:
        self.angles, self.constants = angles, {}
        super().__init__()

    def process_message(self, msg: Site) -> None:
        if msg["type"] != "sample":
            return
        if msg["name"] in self.angles:
            bare, mask = rows_of(msg)
            fn = dist.Uniform(-math.pi, math.pi).expand(bare.shape()).to_event(bare.event_dim)
            size = math.prod(bare.event_shape)
            self.constants[circular_factor(msg["name"])] = size * math.log(2 * math.pi)
        elif msg["name"] in self.constants:
            bare, mask = rows_of(msg)
            fn = dist.Unit(bare.log_prob(msg["value"]) + self.constants[msg["name"]])
        else:
            return
        msg["fn"] = fn.mask(mask)
