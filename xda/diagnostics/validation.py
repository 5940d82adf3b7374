"""Scoring a method at observations that it has not seen, and searching for its best options."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.cycling.loop import cycle
from xda.diagnostics.departures import departures
from xda.diagnostics.scores import rmse
from xda.errors import ModelError, ObservationError, OptionError, XdaWarning, listing
from xda.methods.gaussian import Estimate
from xda.methods.method import Method, Observing, check_count
from xda.methods.problem import layout_for, table_for
from xda.obs.status import Status
from xda.state.result import as_dataset


def cross_validate(
    prior: Any, obs: Any, method: Method, *, folds: int = 5, error: Any = None, seed: int = 0
) -> xr.Dataset:
    """``departures`` in which each row's ``oma`` is from an analysis that did not use it.

    Rows at one horizontal position, or in one ``error_group``, are withheld together. ``fold``
    says with which others.
    """
    check_count("folds", folds, least=2)
    ds = as_dataset(prior)
    table = table_for(ds, obs, error)
    if "hx" in table.variables:
        raise ObservationError(
            "cross-validation applies the operators to each analysis: drop the given hx"
        )
    options = {field.name: getattr(method, field.name) for field in fields(Observing)}
    result = departures(prior, table, **options)
    used = result["status"].values == Status.USED
    names = [
        name for name in layout_for(method, ds, table)[0].grid.names if name in table.variables
    ]
    names = ["error_group"] if method.error_correlation is not None else names
    site = (
        pd.DataFrame({n: table[n].values for n in names})
        .groupby(names, dropna=False)
        .ngroup()
        .to_numpy()
        if names
        else np.arange(used.size)
    )
    site = site.copy()
    distinct, site[used] = np.unique(site[used], return_inverse=True)
    if distinct.size < 2:
        raise ObservationError("cross-validation needs usable observations at two places or more")
    fold = np.where(
        used, np.random.default_rng(seed).permutation(distinct.size)[site * used] % folds, -1
    )
    added = {name: np.full(used.size, np.nan) for name in ("oma", "analysis_spread")}
    for k in np.unique(fold[used]):
        analysis = method.analyse(prior, table.isel(obs=used & (fold != k)))
        analysis = analysis.state if isinstance(analysis, Estimate) else analysis
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", XdaWarning)
            seen = departures(
                analysis, table.isel(obs=fold == k), **{**options, "background_check": None}
            )
        added["oma"][fold == k], added["analysis_spread"][fold == k] = seen["omb"], seen["spread"]
    return result.assign(
        {name: ("obs", values) for name, values in {**added, "fold": fold}.items()}
    )


def _withheld(options: Mapping[str, Any], state: Any, table: xr.Dataset, method: Method) -> float:
    seen = cross_validate(state, table, method, **options)
    return float(np.sqrt(((seen["oma"] / seen["error"]) ** 2).mean()))


def _twin(
    model: Any,
    truth: xr.Dataset,
    burn_in: float,
    options: Mapping[str, Any],
    state: Any,
    table: xr.Dataset,
    method: Method,
) -> float:
    try:
        analysis = cycle(state, model, table, method, keep="mean", progress=False, **options)[
            "analysis"
        ].to_dataset()
    except ModelError:  # a filter that blows the model up has no score
        return np.nan
    analysis = analysis.isel(time=slice(int(burn_in * analysis.sizes["time"]), None))
    true = truth.sel(time=analysis["time"], method="nearest").assign_coords(time=analysis["time"])
    errors = rmse(analysis, true, axes=method.axes) ** 2
    squares = sum(own.mean(set(own.dims) - {"time"}) for own in errors.data_vars.values()) / len(
        errors
    )
    return float(np.sqrt(squares).mean())  # type: ignore[union-attr]


def tune(
    state: Any,
    obs: Any,
    method: Method,
    *,
    error: Any = None,
    folds: int = 5,
    model: Callable[..., Any] | None = None,
    truth: Any = None,
    burn_in: float = 0.25,
    model_error: Any = None,
    seed: int = 0,
    **candidates: Sequence[Any],
) -> xr.DataArray:
    """Score every combination of some options, such as ``radius=[200, 400], inflation=[1, 1.2]``.

    The result has a dimension for each option, and lower is better. Its attribute ``best`` is the
    winning call. The runs are spread over Dask's scheduler; each has the state in memory.

    Without a ``model``, the score is the RMS of the departures in ``cross_validate``, in units of
    their errors. With a ``model`` and a ``truth`` it is the mean RMSE of a ``cycle`` from ``state``,
    after the share ``burn_in`` of it, or NaN if the model blew up.
    """
    from xda.blocks.generate import each

    known = [field.name for field in fields(method)]
    if (
        not candidates
        or set(candidates) - set(known)
        or any(isinstance(c, str) or not np.iterable(c) for c in candidates.values())
    ):
        raise OptionError(
            f"tune needs a list of candidates for some of the options {listing(known, 40)}"
        )
    if (model is None) != (truth is None):
        raise OptionError("a twin experiment needs both model= and truth=")
    methods = [
        replace(method, **dict(zip(candidates, own, strict=True)))
        for own in product(*candidates.values())
    ]
    ds = as_dataset(state).compute()
    table = table_for(ds, obs, error)
    if model is None:
        # Warn about the unusable rows once, and not in every run.
        table = table.isel(obs=method.observe(ds, table)["status"].values == Status.USED)
        score, name = (
            partial(_withheld, {"folds": folds, "seed": seed}),
            "RMS of withheld departures, in errors",
        )
    else:
        options = {"seed": seed, "model_error": model_error}
        score, name = partial(_twin, model, as_dataset(truth), burn_in, options), "analysis RMSE"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the (filter seems|weights have)", XdaWarning)
        scores = np.array(each(partial(score, ds, table), methods))
    labels = {
        key: own
        if np.asarray(own, object).ndim == 1 and np.asarray(own).dtype.kind in "fiub"
        else list(map(str, own))
        for key, own in candidates.items()
    }
    attrs = {
        "long_name": name,
        "best": methods[int(np.argmin(np.nan_to_num(scores, nan=np.inf)))]._history(),
    }
    return xr.DataArray(
        scores.reshape([len(own) for own in candidates.values()]),
        labels,
        list(candidates),
        "score",
        attrs,
    )
