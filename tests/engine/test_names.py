"""Names match whatever their letter case or Unicode form, where that is not ambiguous."""

import unicodedata

import numpy as np
import pytest

import streamflow as sf
from rigs.support import block, collect
from streamflow.operators import Average, Despike, Pid, Rename, Scale, Select
from streamflow.sources import Replay, Signals

COMPOSED, DECOMPOSED = (unicodedata.normalize(form, "Tür µ") for form in ("NFC", "NFKD"))


@pytest.mark.parametrize("typed", [DECOMPOSED, COMPOSED.upper(), COMPOSED.lower()])
@pytest.mark.parametrize(
    "make", [lambda n: Scale(n, 2), lambda n: Rename({n: "x"}), lambda n: Average(0.003, [n]), lambda n: Despike(n)]
)
def test_an_operator_does_the_same_for_any_spelling(make, typed):
    data = block(**{COMPOSED: np.arange(30.0) ** 2 % 7})
    assert make(typed)(data).to_arrow().equals(make(COMPOSED)(data).to_arrow())


def test_an_exact_name_wins_and_an_ambiguous_one_is_refused():
    data = block(vout=[1.0], VOUT=[2.0])
    assert (data["vout"][0], data["VOUT"][0], "Vout" in data) == (1, 2, False)
    with pytest.raises(sf.StreamflowError, match="could be 'vout' or 'VOUT'"):
        Select("Vout")(data)


def test_probe_factors_and_whole_headings():
    data = sf.Block([0, 1], {"Charge": [1, 2]}, sf.Schema([sf.Channel("Charge", "Ah")]))
    scaled = Replay(data, scale={"charge": 2}, units={"CHARGE": "mAh"}).read()
    assert (scaled.schema.names, scaled["Charge (mAh)"].tolist()) == (("Charge",), [2, 4])
    with pytest.raises(sf.StreamflowError, match="no channel"):
        scaled["Charge (Ah)"]


def test_in_a_loop():
    def loop(graph, measured, command):
        edge = sf.Feedback("v_out", delay=1, initial=0.0)
        stream = graph.source(Signals(rate=1000, seconds=0.01, v_ref=1)) | edge | Pid((0.3, 0, 0), measured=measured)
        return stream.feed(edge, command)

    exact, loose = (collect(lambda g, n=n: loop(g, *n)) for n in (("v_out", "command"), ("V_OUT", "Command")))
    assert exact.to_arrow().equals(loose.to_arrow())


def test_a_circuit_meets_a_capture_in_capitals(cli):
    cli("simulate buck --seconds 60ms --rate 200k --out a.parquet")
    cli("convert a.parquet --rename duty=DUTY,v_out=V_Out,v_in=V_IN,i_l=I_L --out b.parquet")
    cli("train b.parquet --circuit buck --inputs DUTY,V_Out,v_in --target I_L --out m")
    scores = [cli(f"replay {name}.parquet --model m --plot x.svg").out.splitlines()[-2:] for name in "ab"]
    assert scores[0] == scores[1]
    assert "RRSE" in "".join(scores[0])
    assert "named twice" in cli("train b.parquet --inputs duty,i_l --target I_L --out n", expect=1).err
