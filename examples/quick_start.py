"""Analyse one month of sea-surface temperature, with earlier months as the ensemble."""

import iris_sample_data
import pandas as pd
import xarray as xr

import xda

months = xr.open_dataset(f"{iris_sample_data.path}/ostia_monthly.nc")
prior = months[["surface_temperature"]].isel(time=slice(36))

# Three made-up buoy reports, in other units than the file's kelvin.
buoys = pd.DataFrame({"lat": [0, 2, -2], "lon": [-170, -140, -110], "value": [30.1, 28.4, 26.5]})
obs = xda.observations(buoys, error=0.3, units="degC")

analysis = prior.da.enkf(obs, radius="4000 km", member_dim="time")

for name, ensemble in (("prior", prior), ("analysis", analysis)):
    table = ensemble.da.observe(obs, member_dim="time")
    print(f"{name:>8} at the buoys:", table["hx"].mean("time").values.round(2), "degC")
