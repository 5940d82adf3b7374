"""From starting Python to a finished small analysis: with an empty compile cache, and after."""

import os
import subprocess
import sys
import tempfile
import time

JOB = """
import numpy as np, xarray as xr, xda
values = np.random.default_rng(0).normal(size=(10, 20, 30))
prior = xr.DataArray(values, {"lat": range(20), "lon": range(30)}, ("member", "lat", "lon"))
prior.da.enkf({"lat": 5, "lon": 5, "value": 1, "error": 1}, radius="800 km")
"""

with tempfile.TemporaryDirectory() as cache:
    for name in ("first call, compiling", "later start", "later start"):
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-c", JOB], env={**os.environ, "NUMBA_CACHE_DIR": cache}, check=True
        )
        print(f"{name}: {time.perf_counter() - start:.1f} s")
