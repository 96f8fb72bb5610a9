"""Cut a run into blocks, each with its own seed, so that no answer depends on who computes it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

EDGE = 2.0**-53  # the gap below 1 in double precision, so that both tails reach equally far


@dataclass(frozen=True)
class Block:
    """Draws `start` to `stop` of one chain, in a run of `chains` chains of `draws`."""

    chain: int
    start: int
    stop: int
    chains: int
    draws: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    def generator(self, seed: np.random.SeedSequence) -> np.random.Generator:
        key = (*seed.spawn_key, self.chain, self.start)
        return np.random.default_rng(np.random.SeedSequence(seed.entropy, spawn_key=key))


class Points(Protocol):
    """A way to fill the cube. Each point has a label: its replicate or its stratum."""

    @property
    def method(self) -> str: ...

    def n_groups(self, chains: int, draws: int) -> int: ...

    def grain(self, chains: int, draws: int) -> int:
        """Blocks start at multiples of this."""

    def generate(self, block: Block, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The block's points and their labels."""


def blocks(points: Points, chains: int, draws: int, size: int) -> Iterator[Block]:
    """Blocks of about `size` draws. Chains take turns, so a run cut short has equal chains."""
    grain = points.grain(chains, draws)
    step = max(size // grain, 1) * grain
    for start in range(0, draws, step):
        for chain in range(chains):
            yield Block(chain, start, min(start + step, draws), chains, draws)


def inside(u: np.ndarray) -> np.ndarray:
    """Keep points off the cube's faces, where quantiles are infinite. Overwrites `u`."""
    return np.clip(u, EDGE, 1 - EDGE, out=u)


@dataclass(frozen=True)
class Independent:
    dim: int
    method = "iid"

    def n_groups(self, chains: int, draws: int) -> int:
        return 1

    def grain(self, chains: int, draws: int) -> int:
        return 1

    def generate(self, block: Block, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return inside(rng.random((self.dim, block.size))), np.zeros(block.size, np.int32)
