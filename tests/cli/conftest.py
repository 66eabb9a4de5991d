from types import SimpleNamespace

import pytest

from streamflow.cli import status


@pytest.fixture
def cli(capsys):
    """Run a command in this process, and check its exit status."""

    def run(*words, expect=0):
        code = status([part for word in words for part in (word.split() if isinstance(word, str) else [str(word)])])
        out, err = capsys.readouterr()
        assert code == expect, err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """A folder with two short SEPIC captures at 100 kSa/s and a model of the first."""
    folder = tmp_path_factory.mktemp("trained")
    for seed in (1, 2):
        assert (
            status(f"simulate sepic --seconds 0.6 --rate 100k --seed {seed} --out {folder}/{seed}.parquet".split()) == 0
        )
    training = "--inputs duty,v_out,v_in --target i_l1 --average 50us --rate 5000"
    assert status(f"train {folder}/1.parquet {training} --out {folder}/m.model --plot {folder}/m.png".split()) == 0
    return folder
