"""Samples are averaged once: by the board, or by the model."""

import numpy as np
import pytest
from scipy.signal import lfilter

from rigs.support import block, collect
from streamflow.cli.outputs import Outputs
from streamflow.operators import Estimator, Resample
from streamflow.sinks import Parquet
from streamflow.sources import Replay
from streamflow.workflows import train

U = np.repeat(np.random.default_rng(0).normal(size=400), 50)
RAW = block(10_000, u=U, x=lfilter([0.05], [1, -0.95], U))


def estimates(source, **options):
    graph, _ = Outputs(model="m", out="e.parquet", **options).graph(source)
    graph.run()
    return Replay("e.parquet").read()["x_est"][30:-30]


@pytest.mark.parametrize(("rate", "live"), [(1000, False), (1000, True), (2000, True)])
def test_means_from_a_board_or_a_recording_are_not_averaged_again(rate, live, capsys):
    train(RAW, ["u"], "x", average=0.005, rate=1000, method="linear").save("m")
    means, expected = Replay(Resample(rate, 0.005)(RAW)), estimates(Replay(RAW))
    means.live = live
    np.testing.assert_allclose(estimates(means), expected, atol=1e-9)
    assert "give --raw" in capsys.readouterr().err
    assert np.abs(estimates(means, averaged=False) - expected).max() > 0.01


def test_the_same_holds_in_python():
    model = train(RAW, ["u"], "x", average=0.005, rate=1000, method="linear")
    found = [Estimator(model).prepared(data.schema)(data)["x_est"] for data in (RAW, Resample(1000, 0.005)(RAW))]
    np.testing.assert_allclose(*found, atol=1e-9)


def test_data_like_the_training_captures_is_averaged_unless_it_is_said_to_be(cli):
    train(RAW, ["u"], "x", average=0.005, rate=10_000, method="linear").save("m")
    collect(lambda graph: (graph.source(Replay(RAW)) | Resample(10_000, 0.005)).to(Parquet("means.parquet")))
    expected = estimates(Replay(RAW))
    cli("replay means.parquet --model m --averaged --out e.parquet")
    np.testing.assert_allclose(Replay("e.parquet").read()["x_est"][30:-30], expected, atol=1e-9)
