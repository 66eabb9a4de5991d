import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamflow as sf
from rigs.support import block
from streamflow.operators import Map, Scale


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


def test_a_masked_value_is_missing_however_it_comes_in():
    masked = np.ma.masked_equal([1, -999, 3], -999)
    plain = block(x=[0, 0, 0])
    for made in (block(z=masked), plain.add(z=masked), Map(z=lambda b: masked[: len(b)])(plain)):
        np.testing.assert_array_equal(made["z"], [1, np.nan, 3])
    assert block(ok=masked < 9)["ok"].tolist() == [True, False, True]
    assert np.isnan(Map(z=lambda b: np.ma.masked)(plain)["z"]).all()


def test_adding_a_channel_keeps_the_units_and_the_time_base():
    schema = sf.Schema([sf.Channel("v", "V")], rate=10, origin=1.7e9)
    added = sf.Block([0, 0.1], {"v": [1, 2]}, schema).add(ok=[True, False])
    assert added[:1].schema == added.schema == schema.add(sf.Channel("ok", dtype=bool))


@pytest.mark.parametrize("make", [dict, lambda table: sf.Block(table["time"], {"x": table["x"]})])
@pytest.mark.parametrize("jitter", [0, 0.1])
def test_a_rate_must_agree_with_the_stamps(make, jitter):
    time = (np.arange(500) + np.random.default_rng(0).uniform(-jitter, jitter, 500)) / 100
    data = make({"time": time, "x": time})
    assert Scale("x")(data, rate=100).schema.rate == 100
    for wrong in (50, 90, 120, 1000):
        with pytest.raises(sf.StreamflowError, match=f"not the {wrong} Sa/s given"):
            Scale("x")(data, rate=wrong)
