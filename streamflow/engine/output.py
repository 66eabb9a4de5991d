"""Replacing a file so that a failure never harms the earlier one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from streamflow.engine.errors import StreamflowError


def scratch_beside(path: Path) -> Path:
    """Create an empty hidden file next to `path`, which proves early that the output can be written."""
    if path.is_dir():
        raise StreamflowError(f"{path} is a folder: give a file name")
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch.touch(exist_ok=False)
    except OSError as error:
        raise StreamflowError(f"cannot write {path}: {error.strerror}") from error
    return scratch


def check_writable(path: Path) -> None:
    scratch_beside(path).unlink()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` only if the body succeeds."""
    scratch = scratch_beside(path)
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)
