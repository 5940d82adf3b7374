"""Pictures of tables, cycles and searches."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda import diagnostics
from xda.diagnostics.departures import as_table
from xda.errors import ObservationError, OptionError
from xda.obs.status import Status
from xda.plot.canvas import choose, current, label


def rows_of(source: Any, variable: str | None) -> tuple[xr.Dataset, str]:
    """The used rows of one variable, by default the commonest, in their commonest units."""
    table = as_table(source)
    table = table.isel(
        obs=(table["status"].values == Status.USED) & np.isfinite(table["omb"].values)
    )
    if not table.sizes["obs"]:
        raise ObservationError("no observation was used, so there is nothing to draw")
    name = choose(list(pd.Series(table["variable"].values).value_counts().index), variable)
    table = table.isel(obs=table["variable"].values == name)
    units = pd.Series(table["units"].values).mode()[0] if "units" in table.variables else ""
    table = table.isel(obs=table["units"].values == units) if units else table
    return table, f"{name or 'value'} [{units}]" if units else name or "value"


def departures(
    table: Any, variable: str | None = None, *, by: str | None = None, ax: Any = None
) -> Any:
    """Histograms of O-B and O-A, or with ``by="level"`` or ``"time"`` their RMS along that."""
    ax, (table, name) = current(ax), rows_of(table, variable)
    kinds = {key: text for key, text in {"omb": "O-B", "oma": "O-A"}.items() if key in table}
    if by is None:
        reach = float(np.quantile(np.abs(table["omb"]), 0.995)) or 1.0
        for key, text in kinds.items():
            values = table[key].values
            ax.hist(
                values,
                np.linspace(-reach, reach, 31),
                alpha=0.6,
                label=f"{text}, RMS {np.sqrt(np.nanmean(values**2)):.3g}",
            )
        ax.set(xlabel=f"departure of {name}", ylabel="observations")
    else:
        many = (
            by in table.variables
            and table[by].dtype.kind == "f"
            and np.unique(table[by]).size > 60
            and by != "time"
        )
        found = diagnostics.statistics(
            table, {by: np.histogram_bin_edges(table[by].dropna("obs"), 15) if many else None}
        )
        curves = {text: found[f"{key}_rms"] for key, text in kinds.items()} | {
            "expected O-B": np.hypot(found["spread"], found["error"])
        }
        for text, curve in curves.items():
            pair = (curve, found[by]) if by == "level" else (found[by], curve)
            ax.plot(*pair, "--" if "expected" in text else "-", label=text)
        names = (f"RMS of {name}", label(table[by]))
        ax.set(
            **dict(zip(("xlabel", "ylabel"), names if by == "level" else names[::-1], strict=True))
        )
        ax.yaxis.set_inverted(by == "level" and "Pa" in table[by].attrs.get("units", ""))
    ax.legend()
    return ax


def rank_histogram(table: Any, variable: str | None = None, *, ax: Any = None) -> Any:
    """The ranks of the observations among the members; the dashed line is the ideal."""
    ax, (table, name) = current(ax), rows_of(table, variable)
    shares = diagnostics.rank_histogram(table, ())
    ax.bar(shares["rank"], shares, width=0.9)
    ax.axhline(1 / shares.size, color="k", linestyle="--", linewidth=1)
    ax.set(
        xlabel=f"rank of the observed {name.partition(' [')[0]} among the members", ylabel="share"
    )
    return ax


def history(
    result: xr.DataTree, truth: Any = None, variable: str | None = None, *, ax: Any = None
) -> Any:
    """A cycle's spread and its RMSE against a ``truth``, or else its departures, over time."""
    if truth is None:
        return departures(result, variable, by="time", ax=ax)
    ax, truth = current(ax), truth.to_dataset() if isinstance(truth, xr.DataArray) else truth
    name = choose([n for n in result["analysis"].data_vars if n in truth], variable)
    for colour, node in enumerate(("forecast", "analysis")):
        ds = result[node].to_dataset()
        ds = ds.set_coords("weight") if "weight" in ds else ds
        true = truth[name].sel(time=ds["time"], method="nearest").assign_coords(time=ds["time"])
        members = [dim for dim in ds[name].dims if dim not in true.dims]
        spread = ds[name].std(members, ddof=1) if members else ds.get(f"{name}_spread")
        for text, line, own in (("RMSE", "-", ds[name] - true), ("spread", "--", spread)):
            if own is not None:
                curve = diagnostics.rmse(
                    own.rename(name),
                    0.0,
                    member_dim=members[0] if text == "RMSE" and members else None,
                )
                ax.plot(
                    ds["time"],
                    np.sqrt((curve**2).mean(set(curve.dims) - {"time"})),
                    line,
                    color=f"C{colour}",
                    label=f"{node} {text}",
                )
    ax.set(xlabel="time", ylabel=label(truth[name].assign_attrs(long_name=name)), ylim=(0, None))
    ax.legend()
    return ax


def tuning(scores: xr.DataArray, *, ax: Any = None) -> Any:
    """The result of ``xda.tune``: a curve along the first option for each value of the second."""
    if scores.ndim > 2:
        raise OptionError(
            "a picture shows two options: select among the others, or take .min() over them"
        )
    ax, first = current(ax), scores.dims[0]
    for own in [scores] if scores.ndim == 1 else scores.transpose(scores.dims[1], first):
        ax.plot(list(map(str, own[first].values)), own, "o-", label=own._title_for_slice() or None)
    ax.set(xlabel=str(first), ylabel=label(scores))
    if scores.ndim > 1:
        ax.legend()
    return ax
