"""No command prints a password, a stack trace or a control character."""

import ast
import os
import xml.dom.minidom
from pathlib import Path

import pytest

from rigs.mosquitto import Listener, Mosquitto
from rigs.support import ROOT, spawn, wait_for

ROWS = "".join(f"{k / 100},{k},{k % 7}\n" for k in range(300))


@pytest.fixture(autouse=True)
def capture(in_a_scratch_folder):
    Path("a.csv").write_text("time,x,y\n" + ROWS)


@pytest.mark.parametrize("url", ["mqtt://me:hunter2@127.0.0.1/lab", "me:hunter2@127.0.0.1/lab", "x://me:hun//ter2@h"])
@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("inspect URL", 1),
        ("convert URL --out x.parquet", 1),
        ("recover URL", 1),
        ("run URL", 1),
        ("replay a.csv --model URL", 1),
        ("recover a.csv URL", 2),
        ("replay a.csv --rate URL", 2),
        ("URL", 2),
    ],
)
def test_a_password_is_hidden_wherever_it_is_put(cli, line, status, url):
    said = cli(line.replace("URL", url), expect=status)
    assert "***@" in said.err
    assert "ter2" not in said.out + said.err


def test_control_characters_in_names_are_shown_as_escapes(cli):
    Path("b\x1b.csv").write_text("time,x\x1b[2J,y\u202e\x9b\n" + ROWS, "utf-8")
    said = cli("inspect b\x1b.csv --plot p.svg").out + cli("convert b\x1b.csv --keep z --out c.parquet", expect=1).err
    drawn = xml.dom.minidom.parse("p.svg").toxml()
    for text in (said, drawn):
        assert not {"\x1b", "\u202e", "\x9b"} & set(text)
        assert r"x\x1b[2J" in text


def test_commands_print_through_the_console_alone():
    def prints(path):
        return any(getattr(node, "id", "") == "print" for node in ast.walk(ast.parse(path.read_text("utf-8"))))

    # subscribe prints rows as JSON, which has escapes of its own.
    assert {path.stem for path in (ROOT / "streamflow/cli").glob("*.py") if prints(path)} <= {"console", "subscribe"}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("simulate buck --out s.parquet --adc v_out=4096:0:40", "bits is 4,096, over the limit"),
        ("simulate buck --out s.parquet --seconds 1e300 --rate 1e300", "over the limit"),
        ("simulate buck --out s.parquet --seconds 1 --rate 1e12", "samples a period"),
        ("simulate buck --out s.parquet --set L=1e-18", "time constant"),
        ("simulate buck --out s.parquet --duty aprbs:0,1,1e-15,1e-15", "dwell"),
        ("convert a.csv --out c.parquet --resample 1e15", "over the limit"),
        ("convert a.csv --out c.parquet --average 1e9", "over the limit"),
        ("inspect a.csv --encoding hex", "no text encoding"),
        ("train a.csv --inputs x --target y --scale x=1e300 --out m", "'x' reaches"),
        ("train a.csv --inputs x --target y --lags 20000 --out m", "20,000 lags"),
    ],
)
def test_an_absurd_setting_is_refused_in_words(cli, line, cause):
    assert cause in cli(line, expect=1).err


def test_an_unforeseen_error_is_one_line(cli, monkeypatch):
    monkeypatch.setattr("streamflow.sinks.recover", lambda path: 1 / 0)
    assert cli("recover x", expect=1).err.startswith("error: ZeroDivisionError")
    monkeypatch.setenv("STREAMFLOW_DEBUG", "1")
    with pytest.raises(ZeroDivisionError):
        cli("recover x")


def test_so_is_what_a_library_or_a_thread_says():
    Path("g.py").write_text(
        "import logging, threading, streamflow as sf\n"
        "try: 1 / 0\n"
        "except Exception: logging.getLogger('library').exception('it went wrong')\n"
        "thread = threading.Thread(target=lambda: 1 / 0); thread.start(); thread.join()\n"
    )
    with spawn("run", "g.py") as process:
        lines = process.stderr.read().splitlines()
    assert lines[:2] == ["warning: it went wrong", "warning: ZeroDivisionError: division by zero"]


def test_wildcards_work_where_the_shell_leaves_them(cli):
    os.mkdir("[1]")
    for name in ("[1]/b.csv", "[1]/c.csv"):
        Path(name).write_text("time,x,y\n" + ROWS)
    cli("replay [1]/*.csv --out made")
    assert sorted(path.name for path in Path("made").glob("*.parquet")) == ["b.parquet", "c.parquet"]
    assert "*.txt: no such file" in cli("inspect *.txt", expect=1).err


def test_any_file_name_gives_a_topic_of_its_own(cli, tmp_path):
    names = ["run#2.csv", "+12V.csv", "12V@2A.csv"]
    for name in names:
        Path(name).write_text("time,x,y\n" + ROWS)
    with Mosquitto(tmp_path) as broker, Listener(broker.url) as listener:
        cli("replay", *names, f"--mqtt {broker.url}/lab")
        wait_for(lambda: len({m.topic for m in listener.messages[:] if m.topic.endswith("/estimates")}) == 3)
