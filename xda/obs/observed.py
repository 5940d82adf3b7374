"""Observations beside the model's equivalents, as plain arrays: what an update works from."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xda.obs.status import Status


class Observed(NamedTuple):
    """One entry for each observation. ``value``, ``error`` and ``hx`` are in the row's units.

    ``row`` is the place in the table, ``time`` the index of the state's time, ``points`` the
    position in the grid's space, and ``height`` the position on the localization's scale.
    ``when`` is the observation's own time on the scale of the state's, and ``kind`` is its place
    among the variables that a method has settings for. ``extra`` holds whatever else a method
    needs of each.
    """

    row: np.ndarray
    time: np.ndarray
    when: np.ndarray
    kind: np.ndarray
    points: np.ndarray
    height: np.ndarray
    value: np.ndarray
    error: np.ndarray
    status: np.ndarray
    hx: np.ndarray
    extra: np.ndarray

    @property
    def size(self) -> int:
        return self.row.size

    def take(self, rows: Any) -> "Observed":
        if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
            return self
        return Observed(*(column[rows] for column in self))

    def used(self) -> "Observed":
        return self.take(self.status == Status.USED)

    def at(self, time: int) -> "Observed":
        return self.take(self.time == time)

    def during(self, times: range) -> "Observed":
        return self.take((self.time >= times.start) & (self.time < times.stop))


def nothing(axes: int, members: int) -> Observed:
    whole, real = np.empty(0, np.int64), np.empty(0)
    points, hx = np.empty((0, axes)), np.empty((0, members))
    return Observed(
        whole,
        whole,
        real,
        whole,
        points,
        real,
        real,
        real,
        np.empty(0, np.int8),
        hx,
        np.empty((0, 0)),
    )


def merge(parts: Sequence[Observed]) -> Observed:
    """Join parts in table order, so that sums do not depend on how they were split."""
    parts = [part for part in parts if part.size] or parts[:1]
    joined = Observed(*map(np.concatenate, zip(*parts, strict=True))) if parts[1:] else parts[0]
    if (joined.row[1:] > joined.row[:-1]).all():
        return joined
    return joined.take(np.argsort(joined.row, kind="stable"))
