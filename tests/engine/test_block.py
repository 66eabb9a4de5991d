import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamflow as sf
from streamflow.operators import Scale
from tests.support import block


def test_a_block_is_immutable_and_does_not_share_a_writable_buffer():
    values = np.arange(3.0)
    made = block(x=values)
    values[0] = 9
    assert made["x"].tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match="read-only"):
        made["x"][0] = 1


def test_arrow_keeps_units_rate_flags_and_vectors():
    channels = [sf.Channel("v", "V"), sf.Channel("ok", dtype=bool), sf.Channel("p", "A", 2)]
    schema = sf.Schema(channels, rate=10, origin=1.7e9)
    made = sf.Block([0, 0.1], {"v": [1, np.nan], "ok": [True, False], "p": [[1, 2], [3, 4]]}, schema)
    back = sf.Block.from_arrow(made.to_arrow())
    assert back.schema == schema
    for name in schema.names:
        np.testing.assert_array_equal(back[name], made[name])


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, dict])
def test_an_operator_takes_a_data_frame(frame):
    result = Scale("x", 2)(frame({"time": [0.0, 0.5, 1.0], "x": [1, 2, 3]}))
    assert pl.DataFrame(result).to_dict(as_series=False) == {"time": [0, 0.5, 1], "x": [2, 4, 6]}


def test_an_unknown_channel_names_the_nearest():
    with pytest.raises(sf.StreamflowError, match="did you mean 'v_out'"):
        block(v_out=[1], duty=[2])["vout"]


@pytest.mark.parametrize(
    ("columns", "cause"), [({"x": [1]}, "one entry for each"), ({"x": ["a", "b"]}, "real numbers")]
)
def test_a_malformed_column_is_refused(columns, cause):
    with pytest.raises(sf.StreamflowError, match=cause):
        sf.Block([0, 1], columns)


@given(st.sampled_from([3e3, 48e3, 1e6, 44100.0, 2.5e9]), st.integers(-5000, 5000), st.integers(50, 2000))
def test_stamps_printed_with_seven_digits_give_the_exact_rate(rate, first, size):
    time = [float(f"{k / rate:.6e}") for k in range(first, first + size)]
    assert sf.Block(time, {}).schema.rate == pytest.approx(rate, rel=2e-5)


def test_uneven_stamps_have_no_rate():
    assert sf.Block(np.cumsum(np.random.default_rng(0).uniform(1, 2, 100)), {}).schema.rate is None
