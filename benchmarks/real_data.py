"""Scores on real ensembles. Run from the checkout as ``python -m benchmarks.real_data``.

It needs the test files, in the folder that XDA_TEST_DATA names.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import iris_sample_data
import xarray as xr

from tests.cases import rmse, withheld_rmse
from tests.methods.test_real_data import scores
from xda.covariance import Ensemble, Isotropic

DATA, STATIC = Path(os.environ["XDA_TEST_DATA"]), Isotropic(2.0, "50 km")


def enkf(**options: Any) -> Callable[..., Any]:
    return lambda prior, table: prior.da.enkf(table, **options)


def var3d(static: float, ensemble: float) -> Callable[..., Any]:
    def analyse(prior: xr.Dataset, table: xr.Dataset) -> xr.Dataset:
        b = static * STATIC + ensemble * Ensemble(prior, radius="200 km")
        return prior.mean("member", keep_attrs=True).da.var3d(table, covariance=b, tolerance=1e-5)

    return analyse


METHODS = {
    "the prior": lambda prior, table: prior,
    "ETKF": enkf(radius=None),
    "LETKF, 200 km": enkf(radius=200),
    "LETKF, automatic radius": enkf(),
    "LETKF, automatic radius and inflation": enkf(inflation="auto"),
    "OI, static": lambda p, table: p.mean("member", keep_attrs=True).da.oi(
        table, covariance=STATIC
    ),
    "3D-Var, static": var3d(1, 0),
    "3D-Var, half static and half ensemble": var3d(0.5, 0.5),
    "3D-Var, static plus ensemble": var3d(1, 1),
}
for name, method in METHODS.items():
    print(f"| {name} | {withheld_rmse(DATA, method):.3f} |", flush=True)

t = xr.load_dataset(DATA / "ensembles" / "era5-levels-members.nc").t.isel(time=0, isobaricInhPa=0)
sst = xr.load_dataset(Path(iris_sample_data.path) / "ostia_monthly.nc").surface_temperature
for name, prior, truth, *case, radius, seeds in (
    ("ERA5", t.drop_isel(number=3), t[3], "number", 2000, 0.1, 500, 4),
    ("OSTIA", sst[:36], sst[44], "time", 70, 0.2, 4000, 10),
):
    found = [
        rmse(prior.mean(case[0]), truth),
        *scores(prior, truth, *case, [None, radius, "auto"], seeds),
    ]
    print(f"| {name} | {' | '.join(f'{score:.3f}' for score in found)} |")
