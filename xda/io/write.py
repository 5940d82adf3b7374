"""Writing results so that no half-written file ever has the final name."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from xda.errors import XdaError
from xda.io.sources import is_url, is_zarr


def check_target(path: Path, overwrite: bool) -> None:
    """Refuse, before any work is done, an output that cannot or should not be written."""
    if not path.parent.is_dir():
        raise XdaError(f"there is no folder {path.parent}: create it, or write elsewhere")
    if not os.access(path.parent, os.W_OK):
        raise XdaError(f"the folder {path.parent} is not writable: write elsewhere")
    if os.path.lexists(path) and not overwrite:
        raise XdaError(f"{path} exists: choose another name, or replace it with --overwrite")
    if path.is_dir() and not is_zarr(path):
        raise XdaError(f"{path} is a folder but no Zarr store, so it is kept: choose another name")
    if path.exists() and not (path.is_dir() or path.is_file()):
        raise XdaError(f"{path} is no ordinary file, so it is kept: choose another name")


def _within(inner: Path, outer: Path) -> bool:
    """Whether ``inner`` is ``outer`` or lies in it, as it is written or where its links lead."""
    if not outer.exists():
        return False
    forms = (inner.resolve(), inner.parent.resolve(), Path(os.path.abspath(inner)))
    places = {place for form in forms for place in (form, *form.parents)}
    # Comparing the files themselves sees through hard links, mounts and letter case.
    return any(place.exists() and place.samefile(outer) for place in places)


def check_apart(path: Path, inputs: Iterable[str]) -> None:
    """Refuse an output whose writing would change an input, under whatever name."""
    for name in inputs:
        # A chained URL ends in the file that it reads.
        last = name.rpartition("::")[2].removeprefix("file://") if is_url(name) else name
        source = Path(last)
        if is_url(last):
            continue
        inside, holds = _within(path, source), _within(source, path)
        if inside or holds:
            relation = "is" if inside and holds else "lies inside" if inside else "holds"
            raise XdaError(
                f"{path} {relation} the input {name}, and an input is never overwritten: "
                "choose another output"
            )


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path beside ``path``, which takes its place if the block ends well."""
    folder = Path(tempfile.mkdtemp(prefix=f".{path.name}.", suffix=".partial", dir=path.parent))
    new, old = folder / path.name, folder / f"old-{path.name}"
    try:
        yield new
        if path.is_dir() or (os.path.lexists(path) and new.is_dir()):
            path.rename(old)
        new.replace(path)
    finally:
        # Interrupted between the two renames, the earlier output must not go with the folder.
        if os.path.lexists(old) and not os.path.lexists(path):
            old.rename(path)
        shutil.rmtree(folder, ignore_errors=True)
