import re
import subprocess
import sys

import xarray as xr
from click.testing import CliRunner

from xda.cli import commands


def test_demo(tmp_path):
    result = CliRunner().invoke(commands, ["demo", "-o", str(tmp_path)], catch_exceptions=False)
    before, after = map(float, re.findall(r"RMSE \w+: +([\d.]+)", result.output))
    assert after < before / 2
    assert "70 observations are sampled" in result.output
    assert xr.load_dataset(tmp_path / "demo-analysis.nc").sst.shape == (44, 18, 432)
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_importing_is_light():
    code = "import sys, xda; print({'numba', 'matplotlib', 'jax', 'pint'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
