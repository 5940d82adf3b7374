"""Test models, adapters for your own, and checks of tangent and adjoint models.

A model is any callable ``model(state, start, end)`` that returns the Dataset advanced, all members
at once. It may also have ``tangent(state, perturbation, start, end)`` and
``adjoint(state, sensitivity, start, end)``, where ``state`` is the one at ``start``.
"""

from xda.models.barotropic import Barotropic
from xda.models.checks import check_adjoint, check_tangent
from xda.models.executable import Executable
from xda.models.jax import Jax
from xda.models.small import Advection, Lorenz63, Lorenz96

__all__ = [
    "Advection",
    "Barotropic",
    "Executable",
    "Jax",
    "Lorenz63",
    "Lorenz96",
    "check_adjoint",
    "check_tangent",
]
