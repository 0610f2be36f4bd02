"""Random choices for training samples, from the global generator that torchvision uses too."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
import torch

Option = TypeVar("Option")


@contextmanager
def seeded(*keys: int) -> Iterator[None]:
    """Seed the global generator, and put it back afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(np.random.SeedSequence(keys).generate_state(1)[0]))
        yield


def uniform(low: float, high: float) -> float:
    return low + (high - low) * float(torch.rand(()))


def log_uniform(low: float, high: float) -> float:
    return math.exp(uniform(math.log(low), math.log(high)))


def chance(share: float) -> bool:
    return uniform(0, 1) < share


def chance_if_low(share: float, draw: float) -> bool:
    """True for this `share` of all even draws from 0 to 1, and the likelier the lower it is."""
    return share > 0 and chance((1 - draw) ** (1 / share - 1))


def choice(options: Sequence[Option]) -> Option:
    return options[int(torch.randint(len(options), ()))]


def spread(ends: Sequence[float], count: int) -> list[float]:
    """The middles of `count` parts of a range that are equal on a logarithmic scale."""
    return [float(each) for each in np.geomspace(ends[0], ends[1], 2 * count + 1)[1::2]]
