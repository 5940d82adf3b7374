"""OI, PSAS and 3D-Var on a global 1-degree grid with 10 levels and 50,000 observations."""

import subprocess
import sys
import time

import numpy as np
import xarray as xr
from common import peak_gigabytes, scattered

import xda

if len(sys.argv) == 1:
    print(
        "| method | s | peak memory, GB | iterations | RMSE, from 1 |\n" + "|---" * 5 + "|",
        flush=True,
    )
    for name in ("oi", "psas", "var3d"):
        subprocess.run([sys.executable, __file__, name], check=True)
    sys.exit()

rng = np.random.default_rng(0)
coords = {"level": np.arange(10.0), "lat": np.arange(-90.0, 91), "lon": np.arange(360.0)}
background = xr.DataArray(np.zeros((10, 181, 360)), coords, name="f")
covariance = xda.covariance.Isotropic(1.0, "300 km", vertical_length=2)
truth = covariance.sample(background, 1).squeeze("member", drop=True)
obs = xda.sample_observations(
    truth, {**scattered(rng, 50_000), "level": rng.uniform(0, 9, 50_000)}, error=0.5
)
start = time.perf_counter()
analysis = getattr(background.da, sys.argv[1])(obs, covariance=covariance)
took, iterations = time.perf_counter() - start, len(analysis.attrs.get("xda_jo", ())) or ""
error = float(np.sqrt(((analysis - truth) ** 2).mean()))
print(f"| `{sys.argv[1]}` | {took:.1f} | {peak_gigabytes():.2f} | {iterations} | {error:.3f} |")
