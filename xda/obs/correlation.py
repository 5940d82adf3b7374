"""Observation errors that are correlated within groups."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.errors import ObservationError, OptionError, SizeError
from xda.obs.observed import Observed

#: Each group takes a dense eigendecomposition.
LARGEST_GROUP = 5000


@dataclass(frozen=True, eq=False)
class Correlations:
    """For each of ``rows``, its ``group`` and its ``place`` in that group's matrix."""

    rows: np.ndarray
    group: np.ndarray
    place: np.ndarray
    matrices: Mapping[int, np.ndarray]

    def of(self, rows: np.ndarray) -> "Correlations":
        """Just what some rows of the table need."""
        at = np.searchsorted(self.rows, rows).clip(max=self.rows.size - 1)
        at = np.sort(at[self.rows[at] == rows]) if self.rows.size else at[:0]
        matrices = {group: self.matrices[group] for group in np.unique(self.group[at]).tolist()}
        return Correlations(self.rows[at], self.group[at], self.place[at], matrices)

    def whitener(self, observed: Observed) -> Any:
        """The sparse matrix that makes the errors independent and of unit variance.

        The symmetric inverse root of the correlation changes each row least, so a row keeps its
        position for localization.
        """
        from scipy.sparse import csr_array

        own = self.of(observed.row)
        at = np.searchsorted(observed.row, own.rows)
        alone = np.setdiff1d(np.arange(observed.size), at)
        entries = [(np.ones(alone.size), alone, alone)]
        roots: dict[tuple[int, bytes], np.ndarray] = {}
        order = np.lexsort((observed.time[at], own.group))
        edges = np.diff(own.group[order]) | np.diff(observed.time[at][order])
        for members in np.split(order, np.flatnonzero(edges) + 1) if order.size else ():
            matrix, place, rows = (
                own.matrices[own.group[members[0]]],
                own.place[members],
                at[members],
            )
            key = (id(matrix), place.tobytes())
            if key not in roots:
                spectrum, vectors = np.linalg.eigh(matrix[np.ix_(place, place)])
                roots[key] = (vectors / np.sqrt(spectrum) @ vectors.T).ravel()
            entries.append((roots[key], rows.repeat(rows.size), np.tile(rows, rows.size)))
        values, i, j = map(np.concatenate, zip(*entries, strict=True))
        return csr_array((values / observed.error[j], (i, j)), (observed.size, observed.size))

    def whiten(self, observed: Observed) -> Observed:
        """Equivalent observations with independent errors."""
        mix, ones = self.whitener(observed), np.ones(observed.size)
        return observed._replace(
            value=mix @ observed.value, error=ones, hx=mix @ observed.hx, extra=mix @ observed.extra
        )


def _checked(matrix: Any, size: int) -> np.ndarray:
    matrix = np.asarray(matrix, np.float64)
    if matrix.shape != (size, size):
        raise OptionError(
            f"error_correlation has the shape {matrix.shape} for a group of {size} rows: give a "
            "matrix of the group's size, a number, or a function of the group's rows"
        )
    proper = np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)
    if not proper or np.linalg.eigvalsh(matrix)[0] < 1e-10:
        raise OptionError(
            "error_correlation is no correlation matrix: it must be symmetric and positive "
            "definite, with ones on the diagonal"
        )
    return matrix


def correlations(table: xr.Dataset, correlation: Any) -> Correlations:
    """Resolve ``error_correlation=`` against the table's ``error_group`` column."""
    if "error_group" not in table.variables:
        raise ObservationError(
            "error_correlation= needs an 'error_group' column: rows with the same label there "
            "have correlated errors"
        )
    labels = pd.Series(table["error_group"].values)
    group = pd.factorize(labels.where(labels != ""))[0]
    rows = np.flatnonzero(group >= 0)
    group = group[rows]
    sizes = np.bincount(group)
    if sizes.max(initial=0) > LARGEST_GROUP:
        raise SizeError(
            f"an error group has {sizes.max():,} rows and the limit is {LARGEST_GROUP:,}: "
            "split it, or thin it with xda.qc.thin"
        )

    @cache
    def shared(size: int) -> np.ndarray:
        matrix = correlation if np.ndim(correlation) else np.where(np.eye(size), 1.0, correlation)
        return _checked(matrix, size)

    if callable(correlation):
        each = np.split(rows[np.argsort(group, kind="stable")], np.cumsum(sizes)[:-1])
        matrices = [_checked(correlation(table.isel(obs=own)), own.size) for own in each]
    else:
        matrices = list(map(shared, sizes.tolist()))
    place = pd.Series(group).groupby(group).cumcount().to_numpy()
    return Correlations(rows, group, place, dict(enumerate(matrices)))
