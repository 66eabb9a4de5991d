"""Folders that are not one recording, and files that are wide or larger than they look."""

import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamflow as sf
from streamflow.engine.block import BLOCK_BYTES
from streamflow.learning import Model
from streamflow.sources import Replay
from streamflow.workflows.trials import Prepared, splits


def part(number, unit="V", origin=1.7e9):
    Path("d").mkdir(exist_ok=True)
    schema = sf.Schema([sf.Channel("v", unit)], 1, origin)
    pq.write_table(sf.Block(9 * number + np.arange(9), {"v": np.ones(9)}, schema).to_arrow(), f"d/{number}.parquet")


@pytest.mark.parametrize(
    ("other", "cause"), [({"unit": "mV"}, "unit of v: V in 0.parquet"), ({"origin": 1.8e9}, "Unix")]
)
def test_the_files_of_a_folder_must_agree(other, cause):
    part(0), part(1, **other)
    with pytest.raises(sf.StreamflowError, match=cause):
        Replay("d")


def test_rows_that_are_only_in_a_journal_are_mentioned():
    part(0)
    assert not Replay("d").notes
    Path("d/1.parquet.journal").touch()
    assert "streamflow recover d" in Replay("d").notes[0]
    with pytest.raises(sf.StreamflowError, match="no such file.*streamflow recover"):
        Replay("d/1.parquet")


@pytest.mark.parametrize("kind", ["parquet", "arrow", "table"])
def test_blocks_of_a_wide_file_are_small(kind):
    table = pa.table({"time": np.arange(20_000) / 1000, **{f"c{i}": np.zeros(20_000) for i in range(300)}})
    pq.write_table(table, "parquet")
    with pa.ipc.new_file("arrow", table.schema) as file:
        file.write(table)
    sizes = [len(block) for block in Replay(table if kind == "table" else kind).blocks()]
    assert (sum(sizes), 8 * 301 * max(sizes) <= BLOCK_BYTES) == (20_000, True)


def test_a_small_file_that_would_unpack_to_a_huge_one_is_no_model():
    with zipfile.ZipFile("m", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("header.npy", bytes(32 << 20))
    with pytest.raises(sf.StreamflowError, match="would unpack to 32 MB"):
        Model.load("m")


def test_too_many_files_to_join_are_refused():
    with pytest.raises(sf.StreamflowError, match="over the limit of 128"):
        Replay(["a.csv"] * 500)


@pytest.mark.parametrize("count", [3, 37])
def test_every_capture_is_tested_once_in_at_most_ten_splits(count):
    found = splits([Prepared(str(number), None, None) for number in range(count)])
    assert len(found) == min(count, 10)
    assert [capture.name for split in found for capture in split.tests] == list(map(str, range(count)))
    assert all(len({c.name for c in (*split.training, *split.tests)}) == count for split in found)
    assert all(len(split.training) + len(split.tests) == count for split in found)
