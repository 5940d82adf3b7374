"""The ensemble transform Kalman filter on a block, local (Hunt et al. 2007) or global."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xda.blocks.block import Block
from xda.kernels import transform
from xda.kernels.neighbours import Search
from xda.methods.local import each_patch, mean_levels, patch
from xda.methods.localization import Localization
from xda.methods.stride import Coarse
from xda.obs.observed import Observed
from xda.state.grids import Grid

#: For each layer, its rows and the matrix G that they all share.
Shared = list[tuple[Any, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Transform:
    """The update of the fields on one grid. ``known`` holds the global matrices, by time."""

    localization: Localization
    inflation: float = 1.0
    rtps: float = 0.0
    rtpp: float = 0.0
    stride: int = 1
    known: Mapping[int, Shared] | None = None

    @property
    def reach(self) -> float | None:
        return self.localization.radius if self.known is None else None

    @property
    def levels(self) -> Sequence[Hashable]:
        return self.localization.levels

    def columns(self, grid: Grid, region: Sequence[slice]) -> Grid | Coarse:
        if self.stride > 1 and not self.localization.uniform:
            return Coarse.of(grid, region, self.stride)
        return grid.part(region)

    def given(self, observed: Observed) -> "Transform":
        """With uniform weights the blocks need no observations, only a few small matrices."""
        if not self.localization.uniform:
            return self
        times = np.unique(observed.time).tolist()
        return replace(self, known={time: self._shared(observed.at(time)) for time in times})

    def _shared(self, observed: Observed) -> Shared:
        s, d = transform.scaled(observed.hx, observed.value, observed.error, self.inflation)
        layers = self.localization.everywhere(observed.height) if observed.size else ()
        return [
            (rows, transform.increment_matrix(s, d, weight))
            for rows, weight in layers
            if weight is None or weight.any()
        ]

    def __call__(self, block: Block, observed: Observed, threads: int) -> None:
        if self.localization.uniform:
            shared = (
                self._shared(observed) if self.known is None else self.known.get(block.time, [])
            )
            each_patch(block, None, lambda columns: self._apply(block, columns, shared), threads)
        elif not observed.size:
            each_patch(block, None, lambda columns: self._apply(block, columns, []), threads)
        elif isinstance(block.columns, Coarse):
            self._strided(block, observed, threads)
        else:
            self._local(block, observed, threads)

    @contextmanager
    def _spread(self, block: Block, columns: np.ndarray) -> Iterator[np.ndarray]:
        """A patch, inflated on the way in and relaxed on the way out."""
        with patch(block, columns) as x:
            if self.inflation != 1:
                transform.inflate(x, self.inflation)
            prior = transform.anomalies(x) if self.rtps or self.rtpp else None
            yield x
            if prior is not None:
                transform.relax(x, prior, self.rtps, self.rtpp)

    def _apply(self, block: Block, columns: np.ndarray, shared: Shared) -> None:
        with self._spread(block, columns) as x:
            for rows, g in shared:
                with _rows(x, slice(None), rows) as own:
                    transform.transform(own, g)

    def _local(self, block: Block, observed: Observed, threads: int) -> None:
        from xda.kernels.letkf import pad

        grid, localization = block.columns, self.localization
        points, search = grid.points(), Search(grid.space, observed.points)
        s, d = transform.scaled(observed.hx, observed.value, observed.error, self.inflation)
        s = pad(s)

        def work(columns: np.ndarray) -> None:
            with self._spread(block, columns) as x:
                for some, near, distances in search.around(points[columns], localization.radius):
                    if not distances.seen.size:
                        continue
                    levels, s_near, d_near = (
                        mean_levels(block, columns[some]),
                        s.take(near, 0),
                        d[near],
                    )
                    for rows, weights in localization.by_layer(
                        distances, observed.height[near], levels
                    ):
                        with _rows(x, some, rows) as own:
                            transform.local_transform(own, s_near, d_near, weights)

        each_patch(block, grid.space.embed(points), work, threads)

    def _strided(self, block: Block, observed: Observed, threads: int) -> None:
        from xda.kernels.letkf import pad

        coarse, localization, m = block.columns, self.localization, observed.hx.shape[1]
        space, points = coarse.fine.space, coarse.points()
        search, placed = Search(space, observed.points), np.isfinite(points).all(1)
        s, d = transform.scaled(observed.hx, observed.value, observed.error, self.inflation)
        s = pad(s)

        def work(columns: np.ndarray) -> None:
            needed, spread_out = coarse.interpolation(columns, placed)
            layers: list[Any] = [layer.rows for layer in localization.layers] or [slice(None)]
            g = np.zeros((len(layers), needed.size, m, m))
            for some, near, distances in (
                search.around(points[needed], localization.radius) if needed.size else ()
            ):
                s_near, d_near = s.take(near, 0), d[near]
                for k, (_, weights) in enumerate(
                    localization.by_layer(distances, observed.height[near], {})
                ):
                    g[k, some] = transform.local_matrices(m, s_near, d_near, weights)
            with self._spread(block, columns) as x:
                for rows, matrices in zip(layers, g, strict=True):
                    with _rows(x, slice(None), rows) as own:
                        transform.interpolated_transform(own, matrices, spread_out)

        each_patch(block, space.embed(coarse.fine.points()), work, threads)


@contextmanager
def _rows(x: np.ndarray, columns: Any, rows: Any) -> Iterator[np.ndarray]:
    """Part of a patch as a contiguous array, written back if it had to be copied."""
    every = isinstance(columns, slice) or columns.size == len(x)
    if every and isinstance(rows, slice):
        yield x
        return
    index = (
        (slice(None), rows)
        if every
        else (columns, rows)
        if isinstance(rows, slice)
        else np.ix_(columns, rows)
    )
    own = np.ascontiguousarray(x[index])
    yield own
    x[index] = own
