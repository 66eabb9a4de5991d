import numpy as np
import pytest

import streamflow as sf
from streamflow.sources import Aprbs, Chirp, Prbs, Steps

T = np.arange(20_000) / 20e3


def test_aprbs_keeps_its_range_and_dwell_and_its_seed():
    x = Aprbs(0.1, 0.6, (5e-3, 10e-3), seed=3)(T)
    dwells = np.diff(T[np.flatnonzero(np.diff(x))])
    assert 0.1 <= x.min() < 0.15 < 0.55 < x.max() <= 0.6
    assert 4.9e-3 < dwells.min() < dwells.max() < 10.1e-3
    np.testing.assert_array_equal(Aprbs(0.1, 0.6, (5e-3, 10e-3), seed=3)(T[9000:]), x[9000:])


@pytest.mark.parametrize("taps", [None, (2, 3, 5)])
def test_prbs_is_white(taps):
    x = Prbs(0, 1, 1 / 20e3, phase=7, taps=taps)(T[:511])
    assert [x @ np.roll(x, shift) for shift in range(511)] == [511] + [-1] * 510


def test_taps_that_give_a_short_sequence_are_refused():
    with pytest.raises(sf.StreamflowError, match="no maximum-length"):
        Prbs(0, 1, 1, taps=(3,))


def test_steps_and_chirp():
    assert Steps(1, {0.3: 2, 0.1: 5})(np.arange(5) * 0.1).tolist() == [1, 5, 5, 2, 2]
    t = T[:2000]
    np.testing.assert_allclose(
        Chirp(0.55, 0.05, 10, 100, 0.1)(t), 0.55 + 0.05 * np.sin(2 * np.pi * (10 * t + 450 * t**2))
    )
