import pytest

from streamflow.cli import status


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
