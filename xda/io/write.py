"""Writing results so that no half-written file ever has the final name."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from xda.errors import XdaError


def check_target(path: Path, overwrite: bool) -> None:
    """Refuse, before any work is done, an output that cannot or should not be written."""
    if not path.parent.is_dir():
        raise XdaError(f"there is no folder {path.parent}: create it, or write elsewhere")
    if not os.access(path.parent, os.W_OK):
        raise XdaError(f"the folder {path.parent} is not writable: write elsewhere")
    if path.exists() and not overwrite:
        raise XdaError(f"{path} exists: choose another name, or replace it with --overwrite")
    if path.is_dir() and not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
        raise XdaError(f"{path} is a folder but no Zarr store, so it is kept: choose another name")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path beside ``path``, which takes its place if the block ends well."""
    folder = Path(tempfile.mkdtemp(prefix=f".{path.name}.", suffix=".partial", dir=path.parent))
    try:
        new = folder / path.name
        yield new
        if path.is_dir() or (path.exists() and new.is_dir()):
            path.rename(folder / f"old-{path.name}")
        new.replace(path)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
