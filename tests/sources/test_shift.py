import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamflow as sf
from rigs.support import block
from streamflow.readers.shifted import shifted
from streamflow.sources import Replay


@given(st.sets(st.integers(0, 60), min_size=1), st.integers(-9, 9), st.integers(-9, 9), st.integers(1, 20))
def test_each_row_gets_the_value_of_so_many_rows_before_however_it_is_cut(present, a, b, size):
    rows = np.array(sorted(present))
    whole = sf.Block(rows / 1e3, {"a": 1.0 * rows, "b": 1.0 * rows, "c": 1.0 * rows})
    pieces = [(whole[k : k + size], None) for k in range(0, len(rows), size)]
    found = sf.Block.concat([piece for piece, _ in shifted(pieces, {"a": a / 1e3, "b": b / 1e3}, 1e3)])
    for name, by in (("a", a), ("b", b), ("c", 0)):
        np.testing.assert_array_equal(found[name], [k - by if k - by in present else np.nan for k in rows])


def test_the_option_takes_the_new_name_and_rounds_to_a_sample(cli):
    block(1000, u=np.arange(5.0), gate=np.arange(5) > 2).to_pandas().to_parquet("in.parquet")
    cli("convert in.parquet --rename u=duty --shift duty=-1.1ms --shift gate=1ms --out out.parquet")
    found = Replay("out.parquet").read()
    np.testing.assert_array_equal([found["duty"], found["gate"]], [[1, 2, 3, 4, np.nan], [np.nan, 0, 0, 0, 1]])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"shift": {"u": 1e-4}}, "from 1 to a million samples"),
        ({"shift": {"u": np.nan}}, "from 1 to a million samples"),
        ({"shift": {"v": 1e-3}}, "no channel 'v'"),
        ({"shift": {"u": 1e-3}, "uneven": True}, "evenly spaced"),
    ],
)
def test_a_shift_that_cannot_be_made_is_refused(settings, cause):
    with pytest.raises(sf.StreamflowError, match=cause):
        Replay({"time": np.arange(9) / 1e3, "u": np.arange(9.0)}, **settings)
