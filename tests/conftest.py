from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from streamflow.cli import status

settings.register_profile(
    "quick", max_examples=40, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
# Hypothesis also draws the constants of whatever modules are imported, so that a seeded test would depend on which
# tests ran before it.
providers._get_local_constants = providers.Constants


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    """Run a command in this process, and check its exit status."""

    def run(*words, expect=0):
        code = status([part for word in words for part in (word.split() if isinstance(word, str) else [str(word)])])
        out, err = capsys.readouterr()
        assert code == expect, err
        return SimpleNamespace(out=out, err=err)

    return run
