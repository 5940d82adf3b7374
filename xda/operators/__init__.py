"""Observation operators, for ``operators={"name": operator}``."""

from xda.operators.builtin import Nearest, Operator, VerticalIntegral, WindSpeed

__all__ = ["Nearest", "Operator", "VerticalIntegral", "WindSpeed"]
