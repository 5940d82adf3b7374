"""A model written in JAX, whose tangent and adjoint are derived for it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import ModelError
from xda.models.base import elapsed
from xda.state.layout import find_member


class Jax:
    """Makes a model of ``function(fields, length)``, in double precision.

    ``fields`` is a dict of one member's arrays, and the function returns the dict advanced by
    ``length``, a Python float (seconds between dates). It is compiled for each length.
    """

    def __init__(self, function: Callable[[dict[str, Any], float], dict[str, Any]]) -> None:
        self.function = function

    @cached_property
    def _jax(self) -> Any:
        try:
            import jax
        except ImportError as problem:
            raise ModelError("xda.models.Jax needs JAX: pip install jax") from problem
        return jax

    @cached_property
    def _compiled(self) -> dict[str, Any]:
        jax = self._jax

        def advance(x: dict, _: dict, length: float) -> dict:
            return {**x, **self.function(x, length)}

        def tangent(x: dict, dx: dict, length: float) -> dict:
            return jax.jvp(lambda own: advance(own, dx, length), (x,), (dx,))[1]

        def adjoint(x: dict, dx: dict, length: float) -> dict:
            return jax.vjp(lambda own: advance(own, dx, length), x)[1](dx)[0]

        return {
            f.__name__: jax.jit(jax.vmap(f, (0, 0, None)), static_argnums=2)
            for f in (advance, tangent, adjoint)
        }

    def _run(self, which: str, state: xr.Dataset, other: xr.Dataset, length: float) -> xr.Dataset:
        dim = find_member(other) or find_member(state)
        count = {**state.sizes, **other.sizes}.get(dim, 1)
        names = [name for name, array in state.data_vars.items() if array.dtype.kind == "f"]
        sizes = {n: {dim or "member": count, **state[n].sizes} for n in names}
        x, dx = (
            {n: np.asarray(ds.variables[n].set_dims(sizes[n]).values, np.float64) for n in names}
            for ds in (state, other)
        )
        with self._jax.enable_x64(True):
            result = self._compiled[which](x, dx, length)
        new = {}
        for name in names:
            old, moved = (
                other.variables[name],
                xr.Variable(tuple(sizes[name]), np.array(result[name])),
            )
            moved = moved if dim in old.dims else moved[0]
            new[name] = old.copy(data=moved.transpose(*old.dims).values)
        return other.assign(new)

    def __call__(self, state: xr.Dataset, start: Any, end: Any) -> xr.Dataset:
        """The state at ``end``."""
        return self._run("advance", state, state, elapsed(start, end)).assign_coords(time=end)

    def tangent(
        self, state: xr.Dataset, perturbation: xr.Dataset, start: Any, end: Any
    ) -> xr.Dataset:
        """By forward differentiation."""
        return self._run("tangent", state, perturbation, elapsed(start, end))

    def adjoint(
        self, state: xr.Dataset, sensitivity: xr.Dataset, start: Any, end: Any
    ) -> xr.Dataset:
        """By reverse differentiation."""
        return self._run("adjoint", state, sensitivity, elapsed(start, end))
