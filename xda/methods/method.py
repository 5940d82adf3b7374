"""What every method shares: its common options, and the way from a Dataset to its H(x)."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xda.blocks import memory
from xda.blocks.block import Job, Update
from xda.errors import OptionError, SizeError, StateError, listing
from xda.io.observations import read
from xda.obs import status as flags
from xda.obs.correlation import correlations
from xda.obs.observed import Observed
from xda.obs.table import as_table
from xda.operators.matching import Matcher, Operators
from xda.operators.network import Network, report
from xda.state.heights import HeightScale
from xda.state.layout import Arrays, Axes, Field, Layout, discover
from xda.state.result import as_dataset, check_decoded
from xda.state.stencil import memory_reader

#: H(x) is held whole when it is computed at the call; this many values take 8 GB.
MOST_EQUIVALENTS = 10**9


def check_number(name: str, value: Any, allowed: Callable[[Any], bool], meaning: str) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not allowed(value):
        raise OptionError(f"{name}={value!r} is not allowed: give {meaning}")


@dataclass(frozen=True, kw_only=True)
class Observing:
    """The options that say how a state is compared with observations."""

    member_dim: str | None = None
    axes: Axes | None = None
    operators: Operators | None = None
    window: Any = None
    background_check: float | None = None

    def __post_init__(self) -> None:
        if self.background_check is not None:
            meaning = "a positive number of standard deviations"
            check_number("background_check", self.background_check, lambda x: x > 0, meaning)
        for name, operator in (self.operators or {}).items():
            if not callable(operator):
                raise OptionError(f"operators[{name!r}] must be a function of the state")

    def observe(
        self, state: xr.Dataset | xr.DataArray, obs: Any, *, error: Any = None
    ) -> xr.Dataset:
        """The observation table with the model's equivalents, ``hx``, and each row's ``status``."""
        problem = Problem(self, state, obs, error)
        problem.match()
        observed = problem.observe()
        table, layout = problem.table, problem.layout
        hx = np.full((problem.status.size, layout.members), np.nan)
        hx[observed.row] = observed.hx
        added: dict[Hashable, Any] = {"status": flags.as_variable(problem.status)}
        if "hx" not in table.variables:
            attrs = {"long_name": "model equivalent, in the units of value"}
            added["hx"] = ("obs", hx[:, 0], attrs)
            if layout.member is not None:
                # With member_dim="time", the rows' own times must make way.
                if layout.member in table.variables:
                    table = table.rename_vars({layout.member: f"obs_{layout.member}"})
                added["hx"] = (("obs", layout.member), hx, attrs)
            if layout.member in layout.labels:
                added[layout.member] = (layout.member, layout.labels[layout.member].values)
        return table.assign(added)


@dataclass(frozen=True, kw_only=True)
class Method(Observing, ABC):
    """The base of all analysis methods."""

    variables: str | Sequence[str] | None = None
    error_correlation: Any = None

    @abstractmethod
    def analyse(self, state: Any, obs: Any, *, error: Any = None) -> Any:
        """The analysis of a state, given observations in any form that ``observations`` takes."""

    def _history(self) -> str:
        """The call, for the ``history`` attribute: the same text for the same options."""

        def show(value: Any) -> str:
            if isinstance(value, dict):
                return "{" + ", ".join(f"{k!r}: {show(v)}" for k, v in value.items()) + "}"
            if isinstance(value, list | tuple):
                return "[" + ", ".join(map(show, value)) + "]"
            if isinstance(value, str | Real | None):
                return repr(value) if isinstance(value, str) else str(value)
            return getattr(value, "__name__", type(value).__name__)

        values = {f.name: (getattr(self, f.name), f.default) for f in fields(self)}
        options = [
            f"{name}={show(now)}"
            for name, (now, default) in values.items()
            if show(now) != show(default)
        ]
        return f"xda.{type(self).__name__}({', '.join(options)})"


class Problem:
    """One state and one table, on their way to an analysis."""

    layout: Layout
    arrays: Arrays
    network: Network
    status: np.ndarray

    def __init__(self, options: Observing, state: Any, obs: Any, error: Any) -> None:
        self.options, ds = options, as_dataset(state)
        data = read(obs) if isinstance(obs, str | os.PathLike) else obs
        self.table = as_table(data, error, state=ds)
        shared = {n for n, c in self.table.variables.items() if c.dims == ("obs",)} - {
            "level",
            "obs",
        }
        self.layout, self.arrays = discover(ds, options.member_dim, options.axes, shared)
        self.lazy = any(array.chunks is not None for array in self.arrays.values())

    def ensemble(self, variables: str | Sequence[str] | None) -> list[Field]:
        """The fields that an ensemble method updates."""
        layout = self.layout
        if layout.members < 2:
            found = (
                "has one member"
                if layout.member
                else f"has no member dimension among {listing(layout.sizes)}"
            )
            raise StateError(
                f"the state {found}: name the dimension with member_dim= (member_dim='time' makes "
                "an ensemble of a series), or analyse a single field by OI"
            )
        own = {name: f for name, f in layout.fields.items() if layout.member in f.dims}
        chosen = (
            [variables] if isinstance(variables, str) else own if variables is None else variables
        )
        absent = [name for name in chosen if name not in own]
        if absent or not chosen:
            raise StateError(
                f"variables= names {listing(absent)}, but the floating-point variables along "
                f"{layout.member!r} are {listing(own, 20)}"
            )
        for name in chosen:
            check_decoded(name, self.arrays[name])
            if layout.sizes.get(layout.time_dim, 1) > 1 and layout.time_dim not in own[name].dims:
                raise StateError(
                    f"each time is its own analysis, but {name!r} does not vary along "
                    f"{layout.time_dim!r}: leave it out with variables=, or broadcast it"
                )
        return [own[name] for name in dict.fromkeys(chosen)]

    def match(self, heights: HeightScale | None = None, localized: bool = False) -> None:
        """Find every row's place in the state, or the reason that it has none."""
        options, layout = self.options, self.layout
        matcher = Matcher(
            layout, self.table, options.operators or {}, options.window, heights, localized
        )
        requests = list(matcher.requests())
        correlation = getattr(options, "error_correlation", None)
        groups = None if correlation is None else correlations(self.table, correlation)
        axes = len(layout.grid.space.periods) if len(matcher.at) else 0
        self.network = Network(requests, layout.members, axes, options.background_check, groups)
        self.status = matcher.status
        for name in {stencil.name for stencil in self.network.stencils()}:
            check_decoded(name, self.arrays[name])

    @property
    def reads_chunks(self) -> bool:
        """Whether H(x) takes a Dask computation."""
        return any(self.arrays[s.name].chunks is not None for s in self.network.stencils())

    def observe(self) -> Observed:
        """Compute H(x) now, and warn about the rows that cannot be used."""
        layout = self.layout
        if self.status.size * layout.members > MOST_EQUIVALENTS:
            raise SizeError(
                f"{self.status.size:,} observations of {layout.members} members are past the limit "
                f"of {MOST_EQUIVALENTS:,} model equivalents in memory: thin them with xda.qc.thin, "
                "or give a radius and a Dask-backed state"
            )
        if self.reads_chunks:
            from xda.blocks import sampling

            observed, missing = sampling.observe(layout, self.arrays, self.network)
            suspects = missing.tolist()
        else:
            for name in {stencil.name for stencil in self.network.stencils()}:
                self.arrays[name].load()
            observed = self.network.evaluate(
                memory_reader(self.arrays, layout.member), memory.thread_count()
            )
            suspects = list(range(layout.members)) if not observed.used().size else []
        self._refuse_dead(suspects)
        self.status[observed.row] = observed.status
        report(self.status)
        return observed

    def _refuse_dead(self, suspects: list[int]) -> None:
        member = self.layout.member
        for name in dict.fromkeys(s.name for s in self.network.stencils()) if suspects else ():
            if member in self.arrays[name].dims:
                self.refuse_dead(name)

    def refuse_dead(self, name: Hashable) -> None:
        """Refuse a variable in which a member has no value at all, though others have."""
        variable, member = self.arrays[name], self.layout.member
        others = [dim for dim in variable.dims if dim != member]
        if variable.chunks is None:
            # Nearly always a few values settle it.
            some = variable.isel({d: slice(None, None, variable.sizes[d] // 4 + 1) for d in others})
            if some.notnull().any(others).all():
                return
        alive = variable.notnull().any(others).values
        if alive.any() and not alive.all():
            dead = np.flatnonzero(~alive).tolist()
            raise StateError(
                f"member {listing(map(self.layout.member_label, dead))} of {name!r} is all NaN: "
                f"drop it with .drop_isel({member}={dead})"
            )

    def update(
        self, updates: Sequence[tuple[Sequence[Field], Update]], observed: Observed | None
    ) -> dict[Hashable, Any]:
        """Run updates, each on the fields of one grid. Without ``observed``, H(x) is lazy too."""
        jobs = [Job.of(self.layout, own, update) for own, update in updates]
        if self.lazy:
            from xda.blocks import lazy

            return lazy.analyse(
                self.layout, self.arrays, jobs, self.network if observed is None else observed
            )
        assert observed is not None
        results = [memory.analyse(self.layout, self.arrays, job, observed) for job in jobs]
        return {name: values for result in results for name, values in result.items()}
