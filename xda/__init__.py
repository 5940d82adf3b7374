"""Data assimilation for xarray. Importing it adds the accessor ``ds.da``."""

from importlib.metadata import version as _version

from xda import accessor as _accessor  # noqa: F401
from xda import operators, qc
from xda.errors import ObservationError, OptionError, SizeError, StateError, XdaError, XdaWarning
from xda.io.ensemble import open_ensemble
from xda.io.observations import open_observations
from xda.methods.enkf import EnKF
from xda.obs.status import Status
from xda.obs.table import observations

__version__ = _version("xarray-da")

__all__ = [
    "EnKF",
    "ObservationError",
    "OptionError",
    "SizeError",
    "StateError",
    "Status",
    "XdaError",
    "XdaWarning",
    "observations",
    "open_ensemble",
    "open_observations",
    "operators",
    "qc",
]
