"""The command line."""

import click

from xda.cli import analyse, demo, inspect
from xda.cli.terminal import Commands

__all__ = ["commands", "main"]


@click.group(cls=Commands, commands=[analyse.analyse, inspect.inspect, demo.demo])
@click.version_option(package_name="xarray-da")
def commands() -> None:
    """Data assimilation for NetCDF, Zarr and GRIB files."""


def main() -> None:
    """Run the command that the program's arguments name."""
    commands(prog_name="xda")
