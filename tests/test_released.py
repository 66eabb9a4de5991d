"""A program that was written against a release keeps working."""

import pytest

from rigs.support import ROOT
from tests.surface import stored, surface

RELEASES = sorted((ROOT / "tests" / "stored").glob("surface-*.txt"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)


@each_release
def test_every_name_argument_and_flag_is_still_there_with_its_default(release):
    """With no `lags`, the window still has 20, and may now have a memory behind it."""
    now = set(surface())
    now |= {line.partition(" = ")[0] for line in now}  # what was required may have become optional
    now |= {line.replace(" = None", " = 20") for line in now if line.split()[1:2] in (["lags"], ["--lags"])}
    assert [line for line in stored(release) if line not in now] == []


@each_release
def test_nothing_new_is_required(release):
    then = set(stored(release))
    known = {line.split()[0] for line in then}
    required = [line for line in surface() if " " in line and " = " not in line and " var_" not in line]
    assert [line for line in required if line.split()[0] in known and line not in then] == []
