"""Undirected simple graphs, with both directions of each edge: read from a file, or generated."""

import gzip
from pathlib import Path

import numpy as np
import numpy.typing as npt

Pairs = npt.NDArray[np.int64]


def distinct(pairs: Pairs) -> Pairs:
    """The distinct pairs, sorted. Their members are below 2^31."""
    packed = np.sort(pairs[:, 0] << 32 | pairs[:, 1])
    packed = packed[np.diff(packed, prepend=-1) != 0]
    return np.column_stack([packed >> 32, packed & 0xFFFFFFFF])


def undirected(edges: Pairs) -> Pairs:
    edges = edges[edges[:, 0] != edges[:, 1]]
    return distinct(np.concatenate([edges, edges[:, ::-1]]))


def read(path: Path) -> Pairs:
    """An edge list as SNAP publishes them: two numbers on a line, `#` comments, perhaps gzipped."""
    with gzip.open(path, "rt") if path.suffix == ".gz" else path.open() as lines:
        try:
            edges = np.loadtxt(lines, dtype=np.int64, usecols=(0, 1), ndmin=2)
        except ValueError as error:
            raise SystemExit(f"{path} is not two integers on each line: {error}") from error
    return undirected(np.unique(edges, return_inverse=True)[1].reshape(edges.shape))


def rmat(scale: int, draws: int) -> Pairs:
    """An R-MAT graph on 2^scale vertices with the Graph500 parameters, its vertices shuffled."""
    rng = np.random.default_rng(1)
    edges = np.zeros((draws, 2), dtype=np.int64)
    for _ in range(scale):
        quadrant = rng.random(draws, dtype=np.float32)
        edges <<= 1
        edges[:, 0] |= quadrant >= 0.76
        edges[:, 1] |= (quadrant >= 0.57) & (quadrant < 0.76) | (quadrant >= 0.95)
    return undirected(rng.permutation(1 << scale)[edges])
