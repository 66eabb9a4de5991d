"""Each way of writing a netlist against the plain one, and what is said of bad ones."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rigs.converters import netlist, write
from streamflow import StreamflowError
from streamflow.circuits import load_circuit
from streamflow.circuits.spice.cards import Card, Deck, add_text
from streamflow.circuits.spice.expressions import Namespace
from streamflow.circuits.spice.reading import stage_of
from streamflow.sources import Replay, Simulate

GATE = "Vg g 0 PULSE(0 1 0 1u 1u 7u 20u)"
MODELS = ".model SW SW(Ron=30m Vt=0.5)\n.model DI D(Vfwd=0.4 Ron=20m)"
BUCK = f"""buck
Vin in 0 24
S1 in sw g 0 SW
{GATE}
D1 0 sw DI
L1 sw a 100u
RL a out 0.1
C1 out 0 100u
Rload out 0 4
{MODELS}
.tran 1u 2m uic
.end
"""


def changed(*pairs):
    text = BUCK
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


def added(lines):
    return changed(".tran", f"{lines}\n.tran")


def output(path, **values):
    return Simulate(load_circuit(path, **values), seconds=1e-3).read()["v_out"]


VENDOR = (
    ".subckt FET d g s\nM1 x g s s CORE\nRD d x 30m\nCgs g s 1n\nD1 s d DI\n.model CORE NMOS(Vto=0.5 Kp=1e9)\n.ends"
)
SAME = {
    "units": ("100u\nRL", "0.1mH\nRL", "out 0 4", "out 0 4Ohm", "in 0 24", "in 0 DC 24V"),
    "micro signs": ("a 100u", "a 100\N{MICRO SIGN}", "0 100u", "0 100\N{GREEK SMALL LETTER MU}F"),
    "meg and 4k7": ("a out 0.1", "a out 0.0000001Meg", "out 0 4", "out 0 0k004"),
    "parameters": ("out 0 4", "out 0 {vo^2/po}\n.param vo = 2*x, po=1\n.param x 1"),
    "comments and continuations": ("sw a 100u", "sw a ; the choke\n* more\n+ 100u $ really"),
    "Rser": ("sw a 100u\nRL a out 0.1", "sw out 100u Rser=0.1"),
    "case and GND": ("Rload out 0", "rLOAD OUT GND", "0 24", "0 dc(24)"),
    "plain names": ("Vin", "V1", "Rload", "R1", " out ", " N003 "),
    "KiCad's names": ("buck", ".title KiCad", " out ", " /Vout ", " sw ", " Net-(D1-K) "),
    "an ammeter": ("RL a", "Vm a b 0\nRL b"),
    "a gate resistor": ("Vg g", "Rg d g 10\nVg d"),
    "a gate on the switch node": ("g 0 SW", "g sw SW", "Vg g 0", "Vg g sw"),
    "an inverted gate": ("(0 1 0 1u 1u 7u", "(0 -1 0 1u 1u 7u", "g 0 SW", "0 g SW"),
    "a subcircuit": ("L1 sw a 100u", "X1 sw a coil x=50u\n.subckt coil p q params: x=1\nL1 p q {2*x}\n.ends"),
    "a MOSFET": ("S1 in sw g 0 SW", "M1 in g sw sw FET\n.model FET VDMOS(Ron=30m Vto=0.5)", "Vg g 0", "Vg g sw"),
    "a vendor's MOSFET": ("S1 in sw g 0 SW", f"X1 in g sw FET\n{VENDOR}", "Vg g 0", "Vg g sw"),
    "capacitors in parallel": ("C1 out 0 100u", "C1 out 0 60u\nC2 out 0 40u\nCin in 0 1u"),
    "inductors in series": ("L1 sw a 100u", "L1 sw b 30u\nL2 b a 70u"),
    "a measuring source": (".tran", "Bp p 0 V=v(out)*v(out)\n.tran"),
    "copies in parallel": ("out 0 4", "out 0 8 m=2", "0 100u", "0 25u x4", "sw DI", "sw DI m=2", "Ron=20m", "Ron=40m"),
    "a junction's grading": ("Ron=20m", "Ron=20m M=0.33"),
    "MOSFETs in parallel": ("S1 in sw g 0 SW", "M1 in g sw sw F m=3\n.model F VDMOS(Ron=90m)", "Vg g 0", "Vg g sw"),
    "an ammeter between inductors in parallel": ("L1 sw a 100u", "L1 sw a 200u\nL2 sw b 200u\nVm b a 0"),
    "a P-channel MOSFET with no model": ("S1 in sw g 0 SW", "M1 sw g in in Si4427 m={2/3}", "(0 1 0", "(24 14 0"),
    "a switch that is referred to the supply": ("g 0 SW", "in g SW", "(0 1 0", "(24 23 0"),
    "a load step": (
        ".tran",
        "S2 out b h 0 OPEN\nR2 b 0 4\nVh h 0 PWL(0 0 1.5m 0 1.6m 1)\n.model OPEN SW(Vt=.5)\n.tran",
    ),
    "another machine's library": (".tran", ".lib C:\\LTC\\lib\\cmp\\standard.dio\n.backanno\n.tran"),
}


@pytest.mark.parametrize("name", SAME)
def test_other_ways_to_write_the_same(name):
    np.testing.assert_allclose(output(write(changed(*SAME[name]))), output(write(BUCK)), atol=2e-3)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "latin-1", "utf-16", "utf-16-le"])
def test_encodings(encoding):
    Path("y.net").write_bytes(changed("a 100u", "a 100\N{MICRO SIGN}", "\n", "\r\n").encode(encoding))
    assert load_circuit("y.net").values["L1"] == pytest.approx(100e-6)


def test_includes_are_relative_to_the_file_that_names_them():
    Path("lib").mkdir()
    write('.include "More.lib"', "lib/a.lib"), write(MODELS, "lib/more.lib")
    np.testing.assert_array_equal(output(write(changed(MODELS, ".include lib\\a.lib"))), output(write(BUCK)))


def test_the_duty_is_set_by_the_threshold_on_the_edges():
    assert load_circuit(write(changed("Vt=0.5", "Vt=0.25"))).duty == pytest.approx((7 + 2 * 0.75) / 20)


def test_initial_conditions():
    assert output(write(changed("0 100u", "0 100u IC=5")))[0] == pytest.approx(5)
    assert output(write(added(".ic v(out)=3")))[0] == pytest.approx(3)


def test_values_and_parameters_can_be_set():
    expected = output(write(changed("a 100u", "a 47u", "7u 20u", "3u 20u", "out 0 4", "out 0 8")))
    path = write(changed("7u 20u)", "{on} 20u)\n.param on=7u"))
    np.testing.assert_allclose(output(path, l1=47e-6, on=3e-6, Rload=8), expected)
    with pytest.raises(StreamflowError, match="L1"):
        load_circuit(path, L9=1)


@pytest.mark.parametrize("duty", [0.2, 0.7])
def test_one_duty_keeps_the_phases_and_the_dead_time(duty):
    def edges(name):
        delay, lead, width, growth = load_circuit(write(netlist(name))).gates().T
        return delay + lead * duty, width + growth * duty

    rise, width = edges("interleaved buck")
    np.testing.assert_allclose([np.diff(rise), width[1:]], [[1 / 3] * 2, [duty] * 2], atol=1e-6)
    rise, width = edges("synchronous buck")
    np.testing.assert_allclose([rise[1] - rise[0], *width], [duty + 0.01, duty, 0.98 - duty], atol=1e-6)


def test_an_ambiguous_load_is_settled_by_the_flag_that_the_error_names(cli):
    path = write(changed("Rload out 0 4", "Ra out 0 4\nRb out 0 6"))
    assert "could be Ra, Rb: choose one, as with --set load=Ra" in cli("inspect", path, expect=1).err
    assert "Rb, 6 ohm" in cli("inspect", path, "--set load=Rb").out


def test_inspect_says_what_was_understood_and_assumed(cli):
    path = write(changed("0 sw DI", "0 sw MBR340"))
    shown = cli("inspect", path).out
    for part in ("50000 Hz, duty 0.4", "Vin, 24 V", "Rload, 4 ohm", "i_l1, v_c1", "L1 = 0.0001 H", "Schottky"):
        assert part in shown
    assert json.loads(cli("inspect", path, "--json").out)["supply"] == ["Vin, 24 V"]


def test_simulate_takes_the_netlists_own_duty_and_length(cli):
    cli("simulate", write(BUCK), "--out a.parquet"), cli("simulate x.cir --duty 0.3 --seconds 1m --out b.parquet")
    own, given = (Replay(name).read() for name in ("a.parquet", "b.parquet"))
    assert (len(own), len(given)) == (2000, 1000)
    assert (own["duty"][0], given["duty"][0]) == pytest.approx((0.4, 0.3))


def test_ltspices_flag_on_a_current_source():
    assert load_circuit(write(changed("Rload out 0 4", "I1 out 0 2 load"))).values["I1"] == 2


def test_a_current_source_gives_no_resistance_and_a_given_load_takes_its_place():
    expected, path = output(write(BUCK)), write(changed("Rload out 0 4", "Iload out 0 2"))
    assert "load" not in Simulate(path, seconds=1e-3).schema
    given = Simulate(path, seconds=1e-3, load=4).read()
    np.testing.assert_allclose([given["v_out"], output(path, load=4)], [expected] * 2, atol=1e-6)
    assert given["load"][0] == 4


@pytest.mark.parametrize(
    "lines", ["R1 out b 4\nR2 b 0 10m", "R2 out b 10m\nR1 b 0 4", "I1 out 0 2\nR2 out 0 10k", "R1 out 0 4\nI2 out 0 1m"]
)
def test_a_shunt_or_a_bleeder_is_not_the_load(lines):
    assert load_circuit(write(changed("Rload out 0 4", lines))).stage.load in ("R1", "I1")


def test_a_second_supply_is_said_to_stay():
    notes = load_circuit(write(changed("Vin in 0 24", "V2 in b 12\nVin b 0 12"))).stage.notes
    assert notes == ["v_in is Vin alone, and V2 stays at 12 V"]


def test_a_gates_resistor_and_capacitor_move_its_edges():
    text = changed("Vg g", "Rg d g 100\nCg g 0 10n\nVg d", "1u 1u 7u", "1p 1p 8u", "Vt=0.5", "Vt=0.8")
    assert load_circuit(write(text)).duty == pytest.approx((8 + np.log(0.2) - np.log(0.8)) / 20, abs=1e-5)
    # Behind a slow ramp, the lag is a delay.
    gate = load_circuit(write(changed("Vg g", "Rg d g 10\nCg g 0 2n\nVg d"))).stage.drive.gates[0]
    assert (gate.rise, gate.width) == pytest.approx((0.52 / 20, 0.4), abs=1e-5)


FET = "S1 in sw g 0 SW"
SAID = {
    "M1 has no model Si4427: it is taken as P-channel": changed(
        FET, "M1 sw g in in Si4427", "(0 1 0", "(24 0 0", "Vin in 0 24", "Vin b 0 24\nLf b in 1u\nCf in 0 10u"
    ),
    "M1 has no model IRF9540: it is taken as P-channel": changed(FET, "M1 sw g in in IRF9540", "(0 1 0", "(30 0 0"),
    "M1 has no model IRF540: it is taken as N-channel": changed(FET, "M1 in g sw sw IRF540"),
    "M1 is taken as fully on": changed(FET, "M1 in g sw sw IRF540", "(0 1 0", "(0 10 0"),
    "Vg has an edge of 0 s, taken as 1e-06 s": changed("1u 1u 7u", "0 0 7u"),
    "Vg is taken to pulse from the first period": changed("0 1u 1u", "1m 1u 1u"),
    "Vg is taken to pulse from the first period to the last": changed("20u)", "20u 10)"),
    "S2 shortens as the duty grows": changed("7u 20u)", "8u 20u)\nS2 sw 0 h 0 SW\nVh h 0 PULSE(0 1 10u 1u 1u 8u 20u)"),
}


@pytest.mark.parametrize("note", SAID)
def test_what_is_assumed_of_a_gate_is_said(note):
    add_text(SAID[note], "x", deck := Deck())
    assert note in "\n".join(stage_of(deck, "x", {}, {})[0].notes)


def test_named_junctions_give_channels_unless_they_jump():
    assert [channel.name for channel in load_circuit(write(added("Rb a 0 1Meg"))).outputs] == [
        "i_l1",
        "v_c1",
        "v_out",
        "v_a",
    ]


def many(line, count):
    return added("\n".join(line.format(k=k, t=k + 1) for k in range(count)))


BAD = {
    "line 3: Q1 is a bipolar.*put a switch": changed("S1 in sw g 0 SW", "Q1 in g sw NPN"),
    "line 4: XU1 is a controller.*PULSE": changed(GATE, "XU1 g out in 0 a UC3843"),
    "line 4: B1 is a behavioural.*PULSE": changed(GATE, "B1 g 0 V=u(5-v(out))"),
    "line 12: the library parts.lib is missing: put it": added(".include parts.lib"),
    "line 12: the subcircuit COIL is not defined": added("X1 a out COIL"),
    "line 8: the node ot of C1 is floating": changed("C1 out", "C1 ot"),
    "line 12: R8 is floating, with no path": added("R8 p q 1\nC8 p q 1u"),
    "line 1?[23]: V.* is shorted": added("V2 in 0 12"),
    "line 9: m is the number of Rload": changed("out 0 4", "out 0 4 m=0"),
    "line 4: XU2 is a controller.*PULSE": changed(GATE, "XU2 g out in 0 a LT1243\n.lib LT1243.sub"),
    "line 9: the node ot of Rload is floating": changed("Rload out", "Rload ot"),
    "line 2: Vin is shorted, or": added("L2 in 0 1m"),
    "line 12: Vin is shorted through S1, S2": added("S2 sw 0 g 0 SW"),
    "line 12: Vin is shorted through S1, S3": added("S3 sw 0 h 0 SW\nVh h 0 PULSE(0 1 6u 1u 1u 7u 20u)"),
    "line 3: the gate of S1 does not settle": changed("Vg g", "Rg d g 1k\nCg g 0 10n\nVg d"),
    "line 4: Vg is a PWL source": changed(GATE, "Vg g 0 PWL(0 0 1u 1 8u 1 9u 0 20u 0) r=0"),
    "line 12: conditions are not read": added(".if (1)\nR2 out 0 4\n.else\nR3 out 0 8\n.endif"),
    "line 12: this subcircuit has no .ends": added(".subckt coil p q"),
    "line 3: S1 is controlled by 2 PULSE": changed("Vg g 0", "Vh h 0 PULSE(0 1 0 1u 1u 3u 20u)\nVg g h"),
    "line 3: S1 is controlled by 0 PULSE": changed("Vg g 0", "Vg h 0"),
    "line 6: L1 must be positive": changed("a 100u", "a 0"),
    "line 6: cannot work out": changed("a 100u", "a {1/0}"),
    "line 6: big is neither a number": changed("a 100u", "a big"),
    "line 6: there is no function __import__": changed("a 100u", "a {__import__(1)}"),
    "is defined by itself": changed("a 100u", "a {p}\n.param p={q} q={p}"),
    "line 12: there are two elements called RL": added("RL a out 1"),
    "line 4: this PULSE never crosses": changed("Vt=0.5", "Vt=2"),
    "line 12: S2 has another period": added("S2 sw 0 h 0 SW\nVh h 0 PULSE(0 1 0 1u 1u 7u 30u)"),
    "line 2: Vin is a SIN source": changed("in 0 24", "in 0 SIN(0 325 50)"),
    "line 12: K1 couples l7": added("K1 L1 L7 0.9"),
    "a coupling lies between": added("L2 a out 1u\nK1 L1 L2 1.1"),
    "no real windings": added("L2 a out 1m\nL3 sw out 1m\nK1 L1 L2 1\nK2 L1 L3 1\nK3 L2 L3 0.1"),
    "is no converter": changed("PULSE(0 1 0 1u 1u 7u 20u)", "1"),
    "x.cir includes itself": added(".include x.cir"),
    "may go 8 deep": added("X1 a out me\n.subckt me p q\nX1 p q me\n.ends"),
    "over 400 elements": many("R{k} out 0 1Meg", 400),
    "over the limit of 20": many("Cx{k} out 0 1u", 20),
    "over the limit of 16": many("Dx{k} 0 sw DI", 16),
    "over the limit of 6": many("Sx{k} in sw h{k} 0 SW\nVx{k} h{k} 0 PULSE(0 1 {t}u 1u 1u 7u 20u)", 6),
    "over the limit of 8 MB": added("*" * (8 << 20)),
    "line 1: it is a schematic.*View > SPICE Netlist": "Version 4\nSHEET 1 880 680\nWIRE 0 0 16 0\n",
    "line 1: it is a board's netlist": '(export (version "E")\n (design))',
}


@pytest.mark.parametrize("message", BAD)
def test_bad_netlists_get_the_line_the_cause_and_the_way_out(message):
    with pytest.raises(StreamflowError, match=message):
        load_circuit(write(BAD[message]))


@pytest.mark.parametrize("private", ["root:hunter2:0:0::/:/bin/sh\n", "[default]\nkey = hunter2\n", "hunter2\n"])
def test_no_error_quotes_a_file_that_is_not_a_netlist(private):
    write(private, "private.txt")
    with pytest.raises(StreamflowError, match=r"line 12: private\.txt is not a SPICE netlist$"):
        load_circuit(write(added(".include private.txt")))


def test_includes_go_only_so_deep():
    for k in range(9):
        write(f".include {k + 1}.lib", f"{k}.lib")
    write("* the last", "9.lib")
    with pytest.raises(StreamflowError, match="go over 8 deep"):
        load_circuit(write(added(".include 0.lib")))


def test_the_output_can_be_chosen_among_the_nodes():
    assert output(write(BUCK), output="in") == pytest.approx(24)
    with pytest.raises(StreamflowError, match="has no node b: it has 0, a, in, out, sw"):
        load_circuit("x.cir", output="b")


def test_a_control_block_is_skipped():
    circuit = load_circuit(write(added(".control\nshell touch ran\nRx out 0 1\n.endc")))
    assert circuit.stage.notes == ["x.cir, line 12: skipped .control"]
    assert "Rx" not in circuit.values and not Path("ran").exists()


EXPRESSIONS = st.recursive(
    st.integers(1, 9).map(str),
    lambda inner: (
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "*-"]), inner).map("".join) | inner.map("({})".format)
    ),
)


@settings(max_examples=200)
@given(EXPRESSIONS)
def test_arithmetic_is_pythons(text):
    try:
        expected = eval(text)
    except ZeroDivisionError:
        return
    assert Namespace().value(f"{{{text}}}", Card("", "")) == pytest.approx(expected)


WORDS = changed(*SAME["a subcircuit"], *SAME["a vendor's MOSFET"], *SAME["parameters"]).replace("\n", " \n ").split(" ")
ODD = st.sampled_from([*WORDS, "", "-1", "1e400", "(", "{", "=", "+", ".lib", "K1", "E1", "F1", "I1"]) | st.text(
    max_size=3
)


@settings(max_examples=500)
@given(st.dictionaries(st.integers(0, len(WORDS) - 1), ODD, max_size=3))
def test_a_damaged_netlist_is_read_or_refused(changes):
    try:
        add_text(" ".join(changes.get(i, word) for i, word in enumerate(WORDS)), "x", deck := Deck())
        stage, supply, load = stage_of(deck, "x", {}, {})
    except StreamflowError as error:
        assert "\n" not in str(error)
    else:
        assert np.isfinite([supply, load, *stage.values.values()]).all()
