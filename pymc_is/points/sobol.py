"""Sobol points under Owen's nested scrambling, in independent replicates.

SciPy's scrambling is linear. It has the same variance, but its errors have such heavy tails
that a few dozen replicates often understate them.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.stats import qmc

from pymc_is.points.plan import Block, inside

REPLICATES = 64  # their spread gives an error good to about a tenth; more would each be less even
_LARGEST_REPLICATE = 1 << 14  # a block holds whole replicates, and should stay small
_LARGEST_ARRAY = 1 << 21  # coordinates of one replicate's points: 16 MB


@lru_cache(maxsize=16)
def _cells(dim: int, bits: int) -> np.ndarray:
    """Which of 2**bits intervals each coordinate of each of the first 2**bits points is in."""
    known = min(dim, qmc.Sobol.MAXDIM)
    points = qmc.Sobol(known, scramble=False).random_base2(bits)
    cells = (points.T * (1 << bits)).astype(np.intp, order="C")
    rng = np.random.default_rng(0)  # past Sobol's table, a Latin hypercube
    return np.vstack([cells, *(rng.permutation(1 << bits) for _ in range(dim - known))])


def scrambled(dim: int, n: int, replicates: int, rng: np.random.Generator) -> np.ndarray:
    """Independent scrambles of the first `n` points, of shape (dim, replicates, n)."""
    if dim == 0:
        return np.zeros((0, replicates, n))
    bits = (n - 1).bit_length()
    rows = dim * replicates
    # Owen's scramble swaps the two halves of each dyadic interval, or not, by a fair coin.
    coins = np.unpackbits(np.frombuffer(rng.bytes(-(-(rows << bits) // 8)), np.uint8))
    moved = np.zeros((1, rows), np.uint16 if bits <= 16 else np.uint32)
    for depth in range(bits):
        lower = 2 * moved + coins[rows << depth : rows << (depth + 1)].reshape(moved.shape)
        moved = np.stack([lower, lower ^ 1], axis=1).reshape(-1, rows)
    tables = moved.T.reshape(dim, replicates, -1)
    u = rng.random((dim, replicates, n))
    for row, table, cells in zip(u, tables, _cells(dim, bits), strict=True):
        row += table.take(cells[:n], axis=1)
    u *= 0.5**bits
    return inside(u)


def sobol_points(
    dim: int, n: int, replicates: int, mirror_from: int | None, rng: np.random.Generator
) -> np.ndarray:
    """Replicates of `n` points each, side by side.

    With `mirror_from`, the points come in pairs whose coordinates from that one on are u and
    1 - u. Where the target is nearly symmetric, a pair cancels most of a mean's error.
    """
    if mirror_from is None:
        return scrambled(dim, n, replicates, rng).reshape(dim, replicates * n)
    half = scrambled(dim, (n + 1) // 2, replicates, rng)
    u = np.empty((dim, replicates, n))
    u[..., ::2] = half
    u[:mirror_from, :, 1::2] = half[:mirror_from, :, : n // 2]
    np.subtract(1.0, half[mirror_from:, :, : n // 2], out=u[mirror_from:, :, 1::2])
    return u.reshape(dim, replicates * n)


@dataclass(frozen=True)
class Sobol:
    """Each point stands for `repeats` adjacent draws, which divides a chain's draws."""

    dim: int
    mirror_from: int | None = None
    repeats: int = 1
    method = "qmc"

    def grain(self, chains: int, draws: int) -> int:
        """The size of a replicate: a power of two that gives at least `REPLICATES` of them."""
        size = draws // -(-REPLICATES // chains)
        size = min(size, _LARGEST_REPLICATE, _LARGEST_ARRAY // max(self.dim, 1))
        return max(1 << max(size.bit_length() - 1, 0), self.repeats)

    def n_groups(self, chains: int, draws: int) -> int:
        return chains * -(-draws // self.grain(chains, draws))

    def generate(self, block: Block, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        size = self.grain(block.chains, block.draws)
        whole, rest = divmod(block.size, size)
        runs = [(n // self.repeats, count) for n, count in ((size, whole), (rest, 1)) if n * count]
        parts = [sobol_points(self.dim, n, count, self.mirror_from, rng) for n, count in runs]
        labels = np.arange(block.start, block.stop, dtype=np.int64) // size * block.chains
        u = parts[0] if len(parts) == 1 else np.hstack(parts)
        return u, (labels + block.chain).astype(np.int32)
