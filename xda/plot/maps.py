"""``ds.da.plot``: pictures of what an analysis did to this prior."""

from typing import Any

import numpy as np
import xarray as xr

from xda import diagnostics
from xda.diagnostics.state import average, described
from xda.errors import ObservationError
from xda.methods.enkf import EnKF
from xda.obs.status import Status, tally
from xda.plot import canvas, charts
from xda.state.layout import Axes, discover
from xda.state.result import as_dataset


class Plot:
    """Each map shows one ``variable``, by default the first, at the labels in ``at``, such as
    ``{"level": 500}``; other dimensions are shown at their first. Further keywords go to Matplotlib.
    """

    def __init__(
        self,
        state: xr.Dataset | xr.DataArray,
        member_dim: str | None = None,
        axes: Axes | None = None,
    ) -> None:
        self._ds, self._options = as_dataset(state), {"member_dim": member_dim, "axes": axes}
        self._layout = discover(self._ds, member_dim, axes, None)[0]
        member = self._layout.member
        self._member: Any = {"member_dim": member}
        self._names = [
            name for name, field in self._layout.fields.items() if member in (None, *field.dims)
        ]

    def __call__(self, *, member_dim: str | None = None, axes: Axes | None = None) -> "Plot":
        """The same pictures, for a state whose axes need naming."""
        return Plot(self._ds, member_dim, axes)

    def _cut(self, state: Any, variable: Any, at: Any, name: Any = None) -> xr.DataArray:
        array = as_dataset(state)[name or canvas.choose(self._names, variable)]
        for dim, where in (at or {}).items():
            array = array.sel(
                {dim: where},
                method="nearest"
                if array[dim].dtype.kind in "fiM" and dim in array.indexes
                else None,
            )
        kept = {
            self._layout.member,
            *self._layout.fields[canvas.choose(self._names, variable)].grid.dims,
        }
        array = array.isel({dim: 0 for dim in array.dims if dim not in kept})
        return array.drop_vars(
            [n for n, c in array.coords.items() if not c.ndim and n not in self._ds.dims]
        )

    def _map(
        self, array: xr.DataArray, variable: Any, ax: Any, signed: bool, style: dict[str, Any]
    ) -> Any:
        return canvas.field(
            array, self._layout.fields[canvas.choose(self._names, variable)].grid, ax, signed, style
        )

    def mean(self, variable: Any = None, *, at: Any = None, ax: Any = None, **style: Any) -> Any:
        """The field, or the ensemble's mean."""
        own = described(average(self._cut(self._ds, variable, at), self._layout.member), "mean")
        return self._map(own, variable, ax, False, style)

    def spread(self, variable: Any = None, *, at: Any = None, ax: Any = None, **style: Any) -> Any:
        """The ensemble's standard deviation."""
        own = self._cut(self._ds, variable, at).std([self._layout.member], ddof=1, keep_attrs=True)
        return self._map(described(own, "spread"), variable, ax, False, {"vmin": 0, **style})

    def increment(
        self, analysis: Any, variable: Any = None, *, at: Any = None, ax: Any = None, **style: Any
    ) -> Any:
        """The change in the mean."""
        own = diagnostics.increment(
            *(self._cut(s, variable, at) for s in (self._ds, analysis)), **self._member
        )
        return self._map(own, variable, ax, True, style)

    def spread_reduction(
        self, analysis: Any, variable: Any = None, *, at: Any = None, ax: Any = None, **style: Any
    ) -> Any:
        """The share of the spread that the analysis took away; negative where inflation added more."""
        own = diagnostics.spread_reduction(
            *(self._cut(s, variable, at) for s in (self._ds, analysis)), **self._member
        ).compute()
        return self._map(own, variable, ax, bool((own < -1e-6).any()), style)

    def correlation(
        self, point: Any, variable: Any = None, *, at: Any = None, ax: Any = None, **style: Any
    ) -> Any:
        """The members' correlation with one point, as in ``diagnostics.correlation_map``."""
        own = self._cut(diagnostics.correlation_map(self._ds, point, **self._options), variable, at)
        return self._map(own, variable, ax, True, {"vmax": 1, **style})

    def influence(
        self,
        obs: Any,
        method: EnKF,
        variable: Any = None,
        *,
        what: str = "dfs",
        at: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Any:
        """The degrees of freedom for signal, or with ``what="count"`` the number of local observations."""
        name = f"{canvas.choose(self._names, variable)}_{canvas.choose(['dfs', 'count'], what)}"
        return self._map(
            self._cut(diagnostics.influence(self._ds, obs, method), variable, at, name),
            variable,
            ax,
            False,
            style,
        )

    def departures(
        self,
        table: Any,
        variable: str | None = None,
        *,
        what: str = "omb",
        ax: Any = None,
        **style: Any,
    ) -> Any:
        """Where the observations are, coloured by a column of ``diagnostics.departures``."""
        ax, (rows, name), grid = (
            canvas.current(ax),
            charts.rows_of(table, variable),
            self._layout.grid.at(0),
        )
        values, text = (
            rows[what].values,
            f"{ {'omb': 'O-B', 'oma': 'O-A'}.get(what, what) } of {name}",
        )
        x = rows[grid.names[-1]].values
        canvas.frame(ax, grid)
        if len(grid.names) == 1:
            ax.plot(x, values, ".")
            ax.set_ylabel(text)
            return ax
        x, size = (
            canvas.longitudes(x, grid) if grid.space.spherical else x,
            np.clip(2e4 / values.size, 1, 40),
        )
        ax.set_facecolor("0.85")
        drawn = ax.scatter(
            x,
            rows[grid.names[0]],
            c=values,
            s=size,
            linewidths=0,
            **canvas.colours(values, True, style),
        )
        ax.figure.colorbar(drawn, ax=ax, label=text)
        return ax

    def overview(
        self,
        analysis: Any,
        obs: Any,
        variable: Any = None,
        *,
        at: Any = None,
        error: Any = None,
        **options: Any,
    ) -> Any:
        """One page on an analysis, as a Matplotlib figure. The options are ``observe``'s.

        By default it shows the most observed variable, at the level and time where it changed most.
        """
        canvas.need_matplotlib()
        from matplotlib.figure import Figure

        table = diagnostics.departures(
            self._ds, obs, analysis, error=error, **{**self._options, **options}
        )
        used = table["variable"].values[table["status"].values == Status.USED]
        if not used.size:
            raise ObservationError("no observation was used, so there is nothing to draw")
        names, counts = np.unique(used.astype(str), return_counts=True)
        observed = variable if variable in names else str(names[counts.argmax()])
        variable = canvas.choose(
            self._names, variable or (observed if observed in self._names else None)
        )
        at = {**self._busiest(analysis, variable), **(at or {})}

        figure = Figure(figsize=(13, 11), layout="constrained")
        (a, b), (c, d), (e, f) = figure.subplots(3, 2)
        self.mean(variable, at=at, ax=a)
        self.increment(analysis, variable, at=at, ax=b)
        self.departures(table, observed, ax=c).set(
            xlim=a.get_xlim(),
            **({"ylim": a.get_ylim()} if len(self._layout.grid.names) > 1 else {}),
        )
        charts.departures(table, observed, ax=e)
        titles = {a: "Prior", b: "Increment", c: "Observations minus prior", e: "Fit"}
        lines = [
            ", ".join(
                f"{count:,} {name.replace('_', ' ')}"
                for name, count in tally(table["status"].values).items()
            )
        ]
        if "xda_radius" in analysis.attrs:
            radius = analysis.attrs["xda_radius"]
            lines[0] += (
                f"; radius {radius:g} {self._layout.distance_units}"
                if not isinstance(radius, str) and np.isfinite(radius)
                else ""
            )
        if self._layout.member:
            self.spread_reduction(analysis, variable, at=at, ax=d)
            charts.rank_histogram(table, observed, ax=f)
            titles |= {d: "Spread reduction", f: "Rank histogram of the prior"}
            lines.append(
                _verdict(
                    float(diagnostics.statistics(charts.rows_of(table, observed)[0], ())["ratio"])
                )
            )
        else:
            Plot(analysis, **self._options).mean(variable, at=at, ax=d)  # type: ignore[arg-type]
            self.departures(table, observed, what="oma", ax=f)
            titles |= {d: "Analysis", f: "Observations minus analysis"}
        for ax, title in titles.items():
            ax.set_title(f"{title}, {ax.get_title()}" if ax.get_title() else title)
        figure.suptitle("Observations: " + "\n".join(lines))
        return figure

    def _busiest(self, analysis: Any, variable: Any) -> dict[Any, Any]:
        change = diagnostics.increment(
            self._ds[variable], as_dataset(analysis)[variable], **self._member
        )
        size = (change**2).mean(self._layout.fields[variable].grid.dims).fillna(0).compute()
        where = np.unravel_index(size.values.argmax(), size.shape)
        return {dim: size[dim].values[k] for dim, k in zip(size.dims, where, strict=True)}


def _verdict(ratio: float) -> str:
    advice = "about right"
    if ratio < 0.8:
        advice = "underdispersed: try more inflation, or larger observation errors"
    elif ratio > 1.25:
        advice = "overdispersed: try less inflation, or smaller observation errors"
    return f"Expected over actual departures: {ratio:.2f}, {advice}"
