"""What is done to the members before and after the update itself."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from xda.kernels import transform
from xda.kernels.noise import rotation


@dataclass(frozen=True, eq=False)
class Spread:
    """``bounds`` is (2, rows). Rows from ``current`` on are past states, which a smoother only updates."""

    inflation: float = 1.0
    rtps: float = 0.0
    rtpp: float = 0.0
    rotation: np.ndarray | None = None
    bounds: np.ndarray | None = None
    current: int | None = None

    @contextmanager
    def around(self, x: np.ndarray) -> Iterator[None]:
        """Inflate a patch on the way in; relax, rotate and bound it on the way out."""
        now = x[:, : self.current]
        if self.inflation != 1:
            transform.inflate(now, self.inflation)
        prior = transform.anomalies(now) if self.rtps or self.rtpp else None
        yield
        if prior is not None:
            transform.relax(now, prior, self.rtps, self.rtpp)
        if self.rotation is not None:
            transform.transform(x, self.rotation)
        if self.bounds is not None:
            np.clip(x, *self.bounds[..., None], out=x)


def random_rotation(seed: int, members: int) -> np.ndarray:
    """As a G. All columns share it, since members must stay continuous fields."""
    return rotation(np.random.default_rng([seed, 3]), members) - np.eye(members)
