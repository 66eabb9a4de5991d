"""Replacing a file so that a failure never harms the earlier one."""

import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from streamflow.engine.errors import StreamflowError

# Seconds between the attempts to replace a file that is in use.
RETRIES = (0.05, 0.1, 0.25, 0.5, 1.0, 0.0)


def scratch_beside(path: Path) -> Path:
    """Create an empty hidden file next to `path`, which proves early that the output can be written."""
    if path.is_dir():
        raise StreamflowError(f"{path} is a folder: give a file name")
    if os.path.exists(path) and not path.is_file():  # as root, the rename would even do away with /dev/null
        raise StreamflowError(f"{path} is a device or a pipe, which a new file would replace: give a file name")
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch.touch(exist_ok=False)
    except OSError as error:
        raise StreamflowError(f"cannot write {path}: {error.strerror}") from error
    return scratch


def check_writable(path: Path) -> None:
    scratch_beside(path).unlink()


def file_keys(path: Path) -> list[object]:
    """Two paths are one file if they share a key, also through a link or in another letter case."""
    keys: list[object] = [os.path.normcase(os.path.realpath(path))]
    with suppress(OSError):
        found = path.stat()
        keys += [(found.st_dev, found.st_ino)] if found.st_ino else []
    return keys


def unused_name(path: Path, word: str) -> Path:
    """X.word.parquet, or X.word2.parquet and so on if that is taken."""
    number = 1
    while (name := path.with_name(f"{path.stem}.{word}{number if number > 1 else ''}{path.suffix}")).exists():
        number += 1
    return name


class KeptElsewhere(StreamflowError):
    """The output is whole, but under another name."""


def put_in_place(scratch: Path, path: Path) -> None:
    """Rename `scratch` to `path`. Windows refuses that while a viewer or a virus scanner holds either file open."""
    for pause in RETRIES:
        with suppress(PermissionError):
            return os.replace(scratch, path)
        time.sleep(pause)
    other = unused_name(path, "new")
    shutil.copyfile(scratch, other)
    with suppress(PermissionError):
        scratch.unlink()
    raise KeptElsewhere(f"cannot replace {path}, which another program may hold open: the output is in {other}")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` only if the body succeeds."""
    scratch = scratch_beside(path)
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        put_in_place(scratch, path)
    finally:
        with suppress(PermissionError):
            scratch.unlink(missing_ok=True)
