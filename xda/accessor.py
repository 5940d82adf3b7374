"""``ds.da``: a thin door to the method classes."""

import inspect
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import xarray as xr

from xda.errors import OptionError, listing
from xda.methods.enkf import EnKF
from xda.methods.method import Observing
from xda.state.result import State

Function = TypeVar("Function", bound=Callable[..., Any])
Options = TypeVar("Options")


def _options_of(method: type) -> Callable[[Function], Function]:
    """Show a class's options, and its help if the function has none, in place of ``**options``."""

    def decorate(function: Function) -> Function:
        own = inspect.signature(function)
        options = inspect.signature(method).parameters.values()
        common = inspect.signature(Observing).parameters
        parameters = [
            *list(own.parameters.values())[:-1],
            *sorted(options, key=lambda p: p.name in common),
        ]
        function.__signature__ = own.replace(parameters=parameters)  # type: ignore[attr-defined]
        function.__doc__ = function.__doc__ or method.__doc__
        return function

    return decorate


def _make(method: Callable[..., Options], options: dict[str, Any]) -> Options:
    known = inspect.signature(method).parameters
    unknown = [name for name in options if name not in known]
    if unknown:
        raise OptionError(
            f"there is no option {listing(unknown)}: the options are {listing(known, 40)}"
        )
    return method(**options)


@xr.register_dataset_accessor("da")
@xr.register_dataarray_accessor("da")
class Accessor(Generic[State]):
    """Data assimilation on a Dataset or DataArray."""

    def __init__(self, state: State) -> None:
        self._state: State = state

    @_options_of(Observing)
    def observe(self, obs: Any, *, error: Any = None, **options: Any) -> xr.Dataset:
        """The observation table, every row kept, with the model's equivalents and a status.

        ``hx`` is interpolated bilinearly in the horizontal and linearly in the vertical (in
        log-pressure on pressure levels), and is in the units of each row's value. ``status`` is 0
        for a usable row, else the reason why not. Only the chunks under the observations are
        read. The options are those of ``enkf``.
        """
        return _make(Observing, options).observe(self._state, obs, error=error)

    @_options_of(EnKF)
    def enkf(self, obs: Any, *, error: Any = None, **options: Any) -> State:
        return _make(EnKF, options).analyse(self._state, obs, error=error)
