"""Diagnostics in observation space."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.errors import ObservationError, OptionError, XdaWarning, listing
from xda.methods.method import Observing
from xda.obs.status import Status

By = str | Sequence[str] | Mapping[str, Any]


def _moments(hx: xr.DataArray, weight: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the spread over the members, if there are any."""
    values = hx.transpose("obs", ...).values.reshape(
        hx.sizes["obs"], hx.size // max(hx.sizes["obs"], 1) or 1
    )
    m = values.shape[1]
    weight = (
        np.full(m, 1 / m)
        if weight is None or np.shape(weight) != (m,)
        else np.asarray(weight) / np.sum(weight)
    )
    mean = values @ weight
    return mean, np.sqrt(
        (values - mean[:, None]) ** 2 @ weight * m / (m - 1)
    ) if m > 1 else mean * np.nan


def departures(
    prior: Any, obs: Any, analysis: Any = None, *, error: Any = None, **options: Any
) -> xr.Dataset:
    """The table with the prior's ``hx`` and ``status``, and how far each row is from each state.

    ``omb`` is the observation minus the prior mean, and ``spread`` the prior's standard deviation
    there; with an ``analysis``, ``oma`` and ``analysis_spread`` are the same for it. The options
    are those of ``ds.da.observe``.
    """
    observing = Observing(**options)
    table = observing.observe(prior, obs, error=error)
    mean, spread = _moments(table["hx"], prior.coords.get("weight"))
    added = {"omb": table["value"].values - mean, "spread": spread}
    if analysis is not None:
        rows = table.drop_dims([d for d in table["hx"].dims if d != "obs"]).drop_vars(
            "hx", errors="ignore"
        )
        rows = rows.rename(
            {n: n[4:] for n in map(str, rows.variables) if n == f"obs_{observing.member_dim}"}
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", XdaWarning)  # the prior has had them all
            after = replace(observing, background_check=None).observe(analysis, rows)
        mean, spread = _moments(after["hx"], analysis.coords.get("weight"))
        added |= {"oma": table["value"].values - mean, "analysis_spread": spread}
    return table.assign({name: ("obs", values) for name, values in added.items()})


def as_table(source: Any) -> xr.Dataset:
    """A table with ``omb`` and ``spread``, from anything that has ``hx``."""
    table = (
        source["observations"]
        if isinstance(source, xr.DataTree) and "observations" in source.children
        else source
    )
    table = table.to_dataset() if isinstance(table, xr.DataTree) else table
    if not isinstance(table, xr.Dataset) or "hx" not in table:
        raise ObservationError(
            "this needs a table with hx: from departures, ds.da.observe, cross_validate or cycle"
        )
    table = table.compute()
    if "omb" not in table:
        mean, spread = _moments(table["hx"])
        spread = table["hx_spread"].values if "hx_spread" in table else spread
        table = table.assign(omb=table["value"] - mean, spread=("obs", spread))
        if isinstance(source, xr.DataTree) and "hx_analysis" in table:
            table["oma"] = table["value"] - table["hx_analysis"]
    return table


def _groups(table: xr.Dataset, by: By) -> tuple[np.ndarray, list[pd.Series]]:
    """The rows that count, and their keys: only used rows, unless the status is one of the keys."""
    edges = (
        dict(by) if isinstance(by, Mapping) else dict.fromkeys([by] if isinstance(by, str) else by)
    )
    if "variable" in edges and "units" in table.variables:
        # Departures in different units must not be averaged together.
        kinds = pd.Series(table["units"].values).groupby(table["variable"].values).nunique()
        edges |= {"units": None} if (kinds > 1).any() else {}
    rows = np.isfinite(table["omb"].values) & (table["status"].values == Status.USED) | (
        "status" in edges
    )
    keys = []
    for name, bins in edges.items():
        if name not in table.variables or table[name].dims != ("obs",):
            raise OptionError(
                f"by= names {name!r}, but the table has {listing(table.variables, 20)}"
            )
        values = table[name].values[rows]
        if name == "status":
            values = np.array([code.name.lower() for code in Status], object)[values]
        elif bins is not None:
            bins = np.asarray(bins, values.dtype if values.dtype.kind == "M" else float)
            values = (
                pd.Series(bins[:-1] + np.diff(bins) / 2)
                .reindex(pd.cut(values, bins, labels=False, include_lowest=True))
                .to_numpy()
            )
        keys.append(pd.Series(values, name=name))
    return rows, keys


def _means(table: xr.Dataset, by: By, columns: Mapping[str, Any]) -> xr.Dataset:
    rows, keys = _groups(table, by)
    frame = pd.DataFrame({name: np.asarray(values)[rows] for name, values in columns.items()})
    if not keys:
        return xr.Dataset({**frame.mean(), "count": len(frame)})
    grouped = frame.groupby(keys, dropna=False)
    result = grouped.mean().assign(count=grouped.size()).to_xarray()
    labels = {
        str(d): result[d].values.astype(object)
        for d in result.dims
        if not isinstance(result.indexes[d].dtype, np.dtype)
    }
    return result.assign(count=result["count"].fillna(0).astype(int)).assign_coords(labels)


def statistics(table: Any, by: By = "variable") -> xr.Dataset:
    """The count, and the mean and RMS of O-B and O-A, in groups of the rows that were used.

    ``ratio`` is sqrt(spread^2 + error^2) over the RMS of O-B. It is 1 for a well-tuned ensemble, and
    below 1 for one that is underdispersed.

    Parameters
    ----------
    table
        From ``departures``, ``cross_validate``, ``ds.da.observe`` or ``cycle``.
    by
        Columns, such as ``["variable", "level", "time", "status"]``, or a dict from each to the
        edges of its bins, or to None. With "status", all rows count.
    """
    table = as_table(table)
    names = [name for name in ("omb", "oma") if name in table]
    squares = {f"{n}_rms": table[n] ** 2 for n in names} | {
        n: table[n] ** 2 for n in ("spread", "error")
    }
    result = _means(table, by, {**{f"{n}_mean": table[n] for n in names}, **squares})
    result["ratio"] = np.sqrt((result["spread"] + result["error"]) / result["omb_rms"])
    return result.assign({name: np.sqrt(result[name]) for name in squares})


def desroziers(table: Any, by: By = "variable") -> xr.Dataset:
    """The errors that the departures imply (Desroziers et al. 2005), beside those that were assumed.

    ``error_estimate`` is the root of mean(O-A x O-B), an estimate of R's diagonal, and
    ``spread_estimate`` that of mean(A-B x O-B), for H B H'. They are exact only if the assumed ones
    were right, and otherwise move towards the truth; NaN means that the mean was negative.
    """
    table = as_table(table)
    if "oma" not in table:
        raise ObservationError("this needs O-A too: use departures(prior, obs, analysis)")
    omb, oma = table["omb"], table["oma"]
    squares = {"error_estimate": oma * omb, "spread_estimate": (omb - oma) * omb}
    squares |= {name: table[name] ** 2 for name in ("error", "spread")}
    result = _means(table, by, squares)
    return result.assign({name: np.sqrt(result[name].where(result[name] >= 0)) for name in squares})


def rank_histogram(table: Any, by: By = "variable", *, seed: int = 0) -> xr.DataArray:
    """The share of observations at each ``rank`` among the members, which is flat if they are right.

    Each member gets noise of the observation's error first. A U shape means too little spread.
    """
    table = as_table(table)
    if table["hx"].ndim != 2:
        raise ObservationError("a rank histogram needs the members' hx: cycle with keep='members'")
    hx = table["hx"].transpose("obs", ...).values
    noise = np.random.default_rng(seed).standard_normal(hx.shape) * table["error"].values[:, None]
    rank = (hx + noise < table["value"].values[:, None]).sum(1)
    shares = _means(table, by, {str(k): rank == k for k in range(hx.shape[1] + 1)})
    result = shares.drop_vars("count").to_dataarray("rank", "frequency").transpose(..., "rank")
    return result.assign_coords(rank=np.arange(hx.shape[1] + 1), count=shares["count"])
