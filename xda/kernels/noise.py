"""Random numbers that belong to a row of the table, however the rows are split among tasks."""

import numpy as np


def _mix(z: np.ndarray) -> np.ndarray:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014)."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def uniform(seed: int, rows: np.ndarray, count: int) -> np.ndarray:
    """(rows, count), strictly between 0 and 1."""
    key = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    counter = rows.astype(np.uint64)[:, None] * np.uint64(count) + np.arange(count, dtype=np.uint64)
    return ((_mix(key + counter * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(12)) + 0.5) / 2.0**52


def centred_normal(seed: int, rows: np.ndarray, count: int) -> np.ndarray:
    """(rows, count), each row with a mean of zero and an expected sample variance of one."""
    from scipy.special import ndtri

    draws = ndtri(uniform(seed, rows, count))
    return draws - draws.mean(1, keepdims=True)


def rotation(rng: np.random.Generator, m: int) -> np.ndarray:
    """A uniformly random orthogonal matrix that keeps the mean (Sakov and Oke 2008)."""
    q, r = np.linalg.qr(rng.standard_normal((m - 1, m - 1)))
    inner = np.eye(m)
    inner[1:, 1:] = q * np.sign(r.diagonal())
    # This reflection swaps the first axis with the direction of the mean.
    v = np.eye(m)[0] - m**-0.5
    swap = np.eye(m) - np.outer(v, v) * 2 / (v @ v)
    return swap @ inner @ swap
