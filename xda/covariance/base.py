"""What all covariances share. A ``Covariance`` describes; bound to a state it is a ``Matrix``."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xda.errors import OptionError, SizeError, listing
from xda.kernels.correlation import leading, square_root
from xda.state.layout import Axes, Field, discover
from xda.state.result import State, as_dataset
from xda.state.vector import Vector

#: The most state values for which a dense covariance is formed: 200 MB, and seconds a product.
MOST_DENSE = 5000


class Matrix(ABC):
    """A covariance on a state vector. Batches of vectors are (k, size)."""

    size: int

    @abstractmethod
    def apply(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def variance(self) -> np.ndarray: ...

    @abstractmethod
    def among(self, rows: np.ndarray) -> np.ndarray:
        """The part of the matrix between some of the state's values."""

    def observed(self, h: Any) -> np.ndarray:
        """H P H', for a few rows of a sparse H."""
        touched = np.unique(h.indices)
        if touched.size > MOST_DENSE // 2:
            return h @ self.apply(h.toarray()).T
        own = h[:, touched]
        return own @ (own @ self.among(touched)).T

    def observed_variance(self, h: Any) -> np.ndarray:
        """The diagonal of H P H'."""
        parts = (
            self.observed(h[first : first + 32]).diagonal() for first in range(0, h.shape[0], 32)
        )
        return np.concatenate([[], *parts])

    def times(self, factor: float) -> "Matrix":
        return Sum(self.size, [(factor, self)])

    def dense(self) -> np.ndarray:
        if self.size > MOST_DENSE:
            raise SizeError(
                f"a dense covariance of {self.size:,} values is past the limit of {MOST_DENSE:,}: "
                "use a method that needs none (enkf, oi, var3d, ReducedRankKF), or fewer variables"
            )
        return self._dense

    @cached_property
    def _dense(self) -> np.ndarray:
        return self.among(np.arange(self.size))

    @cached_property
    def _root(self) -> np.ndarray:
        return square_root(self.dense())

    def root(self, rank: int | None = None) -> np.ndarray:
        """Rows r with r'r the covariance or its best ``rank`` part."""
        if rank is None or self.size <= min(MOST_DENSE, 8 * rank):
            return self._root if rank is None else leading(self._root, rank)
        from scipy.sparse.linalg import LinearOperator, eigsh

        operator = LinearOperator(
            (self.size,) * 2, lambda x: self.apply(x.reshape(1, -1)), dtype=float
        )
        start = np.random.default_rng(0).standard_normal(self.size)
        values, vectors = eigsh(operator, min(rank, self.size - 1), v0=start, tol=1e-10)
        return (vectors * np.sqrt(values.clip(0))).T[::-1]

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        root = self.root()
        return rng.standard_normal((count, len(root))) @ root


class Covariance(ABC):
    """The base of all covariances."""

    #: NumPy's scalars must leave ``factor * covariance`` to us.
    __array_ufunc__: ClassVar[None] = None

    @abstractmethod
    def _bind(self, vector: Vector) -> Matrix: ...

    @abstractmethod
    def _names(self, names: Sequence[Hashable]) -> list[Hashable]:
        """Those of a state's variables that it covers."""

    def _fields(self, fields: Sequence[Field]) -> list[Field]:
        covered = self._names([field.name for field in fields])
        return [field for field in fields if field.name in covered]

    def _vector(self, like: Any, member_dim: str | None, axes: Axes | None) -> Vector:
        """With no observations to share coordinates with, a state's own are its Cartesian axes."""
        ds = as_dataset(like)
        layout, _ = discover(ds, member_dim, axes, None)
        own = [f for f in layout.fields.values() if layout.member in (None, *f.dims)]
        return Vector(ds, layout, self._fields(own))

    def apply(
        self, state: State, *, member_dim: str | None = None, axes: Axes | None = None
    ) -> State:
        """The covariance times a state, or times each of its members."""
        vector = self._vector(state, member_dim, axes)
        x = vector.pack(vector.ds.variables)
        product = vector.unpack(
            np.where(np.isnan(x), x, self._bind(vector).apply(np.nan_to_num(x)))
        )
        made = {
            name: vector.ds[name].copy(data=data).drop_attrs(deep=False)
            for name, data in product.items()
        }
        return _like(state, xr.Dataset(made))

    def variance(
        self, like: State, *, member_dim: str | None = None, axes: Axes | None = None
    ) -> State:
        """The diagonal, on the grid of ``like``."""
        vector = self._vector(like, member_dim, axes)
        return _like(like, vector.labelled(self._bind(vector).variance()))

    def sample(
        self,
        like: State,
        members: int,
        *,
        seed: int = 0,
        member_dim: str | None = None,
        axes: Axes | None = None,
    ) -> State:
        """Random fields of mean zero with this covariance, on the grid of ``like``."""
        vector = self._vector(like, member_dim, axes)
        dim = vector.layout.member or "member"
        return _like(like, self._draw(vector, np.random.default_rng(seed), members, dim))

    def _draw(
        self, vector: Vector, rng: np.random.Generator, count: int, dim: Hashable
    ) -> xr.Dataset:
        return vector.labelled(self._bind(vector).sample(rng, count), [dim])

    def __add__(self, other: "Covariance") -> "Hybrid":
        if not isinstance(other, Covariance):
            return NotImplemented
        return Hybrid([*_terms(self), *_terms(other)])

    def __mul__(self, factor: float) -> "Hybrid":
        if not isinstance(factor, Real):
            return NotImplemented
        return Hybrid([(float(factor) * weight, term) for weight, term in _terms(self)])

    __rmul__ = __mul__


def _like(state: Any, ds: xr.Dataset) -> Any:
    return (
        ds[next(iter(ds.data_vars))].rename(state.name) if isinstance(state, xr.DataArray) else ds
    )


def _terms(covariance: Covariance) -> Sequence[tuple[float, Covariance]]:
    return covariance.terms if isinstance(covariance, Hybrid) else [(1.0, covariance)]


def check_covariance(option: str, value: object) -> None:
    if not isinstance(value, Covariance):
        raise OptionError(
            f"{option}= needs one of xda.covariance, such as Isotropic(std=1.0, length='300 km') "
            f"or Dense(matrix), not {type(value).__name__}"
        )


@dataclass(frozen=True, eq=False)
class Hybrid(Covariance):
    """A weighted sum of covariances, from (weight, covariance) pairs. ``+`` and ``*`` make one."""

    terms: Sequence[tuple[float, Covariance]]

    def __post_init__(self) -> None:
        weights = [weight for weight, _ in self.terms]
        if not weights or not all(0 <= weight < np.inf for weight in weights):
            raise OptionError(
                f"a hybrid's weights cannot be negative, and these are {listing(weights)}"
            )
        for _, term in self.terms:
            check_covariance("terms", term)

    def _names(self, names: Sequence[Hashable]) -> list[Hashable]:
        covered = {name for _, term in self.terms for name in term._names(names)}
        return [name for name in names if name in covered]

    def _bind(self, vector: Vector) -> Matrix:
        return Sum(
            vector.size, [(weight, term._bind(vector)) for weight, term in self.terms if weight]
        )

    def _draw(
        self, vector: Vector, rng: np.random.Generator, count: int, dim: Hashable
    ) -> xr.Dataset:
        parts = [term._draw(vector, rng, count, dim) * weight**0.5 for weight, term in self.terms]
        return sum(parts[1:], parts[0])


@dataclass(eq=False)
class Sum(Matrix):
    size: int
    terms: Sequence[tuple[float, Matrix]]

    def apply(self, x: np.ndarray) -> np.ndarray:
        return sum((weight * term.apply(x) for weight, term in self.terms), np.zeros(x.shape))

    def variance(self) -> np.ndarray:
        return sum((weight * term.variance() for weight, term in self.terms), np.zeros(self.size))

    def observed_variance(self, h: Any) -> np.ndarray:
        return sum((w * term.observed_variance(h) for w, term in self.terms), np.zeros(h.shape[0]))

    def among(self, rows: np.ndarray) -> np.ndarray:
        return sum(
            (w * term.among(rows) for w, term in self.terms), np.zeros((rows.size, rows.size))
        )

    def dense(self) -> np.ndarray:
        return sum((w * term.dense() for w, term in self.terms), np.zeros((self.size, self.size)))

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        parts = (weight**0.5 * term.sample(rng, count) for weight, term in self.terms)
        return sum(parts, np.zeros((count, self.size)))

    def root(self, rank: int | None = None) -> np.ndarray:
        if len(self.terms) == 1:
            return self.terms[0][0] ** 0.5 * self.terms[0][1].root(rank)
        return super().root(rank)
