"""Assimilation as a cycle of forecasts and analyses, and twin experiments."""
