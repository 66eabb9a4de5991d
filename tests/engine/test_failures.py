"""A failure is never a success, never hangs, and leaves the earlier output alone."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import streamflow as sf
from rigs.support import block, collect, wait_for
from streamflow.engine import output, runner, workers
from streamflow.sinks import Parquet, Plot, recover
from streamflow.sinks.journal import Journal
from streamflow.sources import Replay, Signals

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and files")
BLOCKS = [block(start=k, x=np.arange(k, k + 100)) for k in range(0, 500, 100)]


class Scripted(sf.Source):
    """Calls `between` after its first two blocks."""

    schema = BLOCKS[0].schema

    def __init__(self, between, live=False):
        self.between, self.live = between, live

    def blocks(self):
        yield from BLOCKS[:2]
        self.between()
        yield from BLOCKS[2:]


def run(source, *sinks):
    graph = sf.Graph()
    graph.source(source).to(*sinks)
    return graph.run()


@pytest.fixture
def earlier():
    Path("x.parquet").write_text("earlier")
    yield
    assert Path("x.parquet").read_bytes() == b"earlier"


def throw(error):
    raise error


@pytest.mark.parametrize("error", [OSError("lost"), SystemExit(0), SystemExit("lost"), KeyboardInterrupt()])
def test_a_failed_source_fails_the_run(earlier, error):
    with pytest.raises(sf.RunError, match="^Scripted: "):
        run(Scripted(lambda: throw(error)), Parquet("x.parquet"))
    assert len(Replay("x.partial.parquet").read()) == 200


@pytest.mark.parametrize("where", ["operator", "flush", "loop", "sink", "async sink", "async source"])
def test_sys_exit_is_a_failure_in_any_node(where):
    def leave(*items):
        return sys.exit(0) if not items or len(items[0]) else items[0]

    async def leave_later(*_):
        sys.exit(0)

    class Flush(sf.Operator):
        name, process, flush = "leave", staticmethod(lambda b: b), staticmethod(leave)

    class Step(sf.SampleOperator):
        name, step = "leave", staticmethod(leave)

    class Later(sf.Source):
        name, schema = "leave", Scripted.schema

        async def blocks(self):
            yield await leave_later()

    graph, past = sf.Graph(), sf.Feedback("past", delay=1, initial=0)
    stream = graph.source(Later() if where == "async source" else BLOCKS)
    {
        "operator": lambda: stream | leave,
        "flush": lambda: stream | Flush(),
        "loop": lambda: (stream | past | Step()).feed(past, "x"),
        "sink": lambda: stream.to(leave),
        "async sink": lambda: stream.to(leave_later),
    }.get(where, lambda: None)()
    with pytest.raises(sf.RunError, match=r"^leave\w*: it called sys.exit\(0\)"):
        graph.run()


def test_a_run_with_no_samples_leaves_a_recording_alone(earlier):
    collect(lambda graph: (graph.source(BLOCKS) | (lambda b: b[:0])).to(Parquet("x.parquet"), Parquet("new.parquet")))
    assert sorted(os.listdir()) == ["new.parquet", "x.parquet"]


def interrupt(source):
    os.kill(os.getpid(), signal.SIGINT)
    assert source.stopping.wait(60)


@posix
def test_an_interrupted_job_leaves_earlier_outputs_alone(earlier):
    Path("x.png").write_text("earlier")
    report = run(source := Scripted(lambda: interrupt(source)), Parquet("x.parquet"), Plot("x.png"))
    assert report.cut_short
    assert len(Replay("x.partial.parquet").read()) == report.samples
    assert Path("x.png").read_text() == "earlier"


@posix
@pytest.mark.parametrize("live", [True, False])
def test_a_stopped_bench_and_a_program_that_stops_itself_are_complete(live):
    Path("x.parquet").write_text("earlier")
    graph, source = sf.Graph(), Scripted(lambda: interrupt(source) if live else graph.stop(), live)
    graph.source(source).to(Parquet("x.parquet"))
    assert graph.run().samples == len(Replay("x.parquet").read()) == 300


STUCK = """
import asyncio, pathlib, time
import streamflow as sf
from streamflow.sources import Signals

def stuck(block):
    while len(block):
        pathlib.Path("stuck").touch()
        time.sleep(1000)
    return block

graph = sf.Graph()
stream = graph.source(Signals(rate=1000, seconds=1, x=1))
"""


@posix
@pytest.mark.parametrize(
    ("ending", "command"),
    [
        ("stream | stuck; graph.run()", []),
        ("stream.to(stuck); asyncio.run(graph.run_async())", []),
        ("stream.to(stuck)", ["-m", "streamflow", "run"]),
    ],
)
def test_a_second_ctrl_c_ends_the_process(ending, command):
    Path("g.py").write_text(STUCK + ending)
    with subprocess.Popen([sys.executable, *command, "g.py"], stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_for(Path("stuck").exists)
            for _ in range(2):
                time.sleep(0.5)
                assert process.poll() is None
                process.send_signal(signal.SIGINT)
            assert process.wait(60) in (130, -signal.SIGINT)
            assert not command or "Traceback" not in process.stderr.read()
        finally:
            process.kill()


def remove_folder(replacement=False):
    wait_for(lambda: any(path.stat().st_size for path in Path("d").glob(".x.parquet*")))
    shutil.rmtree("d")
    if replacement:
        Path("d").touch()


@posix
@pytest.mark.parametrize("journal", [True, False])
def test_a_recording_outlives_its_folder(journal, caplog):
    run(Scripted(remove_folder), Parquet("d/x.parquet", journal=journal))
    assert Replay("d/x.parquet").read()["x"].tolist() == list(range(500))
    assert (os.listdir("d"), "was removed" in caplog.text) == (["x.parquet"], True)


@posix
def test_so_does_its_journal():
    Path("d").mkdir()
    journal = Journal(Path("d/x.parquet"), durable=False)
    journal.write(BLOCKS[0].to_arrow().to_batches()[0])
    shutil.rmtree("d")
    journal.keep_in_place()
    journal.write(BLOCKS[1].to_arrow().to_batches()[0])
    journal.close(keep=True)
    assert recover("d/x.parquet") == {Path("d/x.parquet"): 200}


@posix
def test_where_the_folder_cannot_return_the_rows_are_called_lost():
    with pytest.raises(sf.RunError, match="rows are lost") as error:
        run(Scripted(lambda: remove_folder(replacement=True)), Parquet("d/x.parquet"))
    assert error.value.report.dropped == error.value.report.samples


@pytest.fixture
def refuse(monkeypatch):
    """As Windows does while another program holds a file open."""
    real, left = os.replace, []

    def replace(*paths):
        if left and left.pop():
            raise PermissionError(errno.EACCES, "Access is denied")
        real(*paths)

    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(output, "RETRIES", [0] * 4)
    return lambda times: left.extend([True] * times)


def test_a_file_that_is_briefly_in_use_is_replaced(refuse):
    refuse(3)
    run(BLOCKS, Parquet("x.parquet"))
    assert os.listdir() == ["x.parquet"]


@pytest.mark.parametrize("journal", [True, False])
def test_a_file_that_stays_in_use_is_kept_under_another_name(earlier, refuse, journal):
    refuse(99)
    with pytest.raises(sf.RunError, match="the output is in x.new.parquet"):
        run(BLOCKS, Parquet("x.parquet", journal=journal))
    assert (len(Replay("x.new.parquet").read()), len(os.listdir())) == (500, 2)


def test_a_rotating_recording_goes_on_past_a_file_in_use(refuse):
    refuse(4)
    run(BLOCKS, Parquet("d", rotate=0.2))
    assert Replay("d").read()["x"].tolist() == list(range(500))


def test_no_source_starts_if_an_output_cannot_be_written():
    Path("d").touch()
    with pytest.raises(sf.RunError, match="cannot write") as error:
        run(Signals(rate=10, seconds=1, x=1), Parquet("d/x.parquet"))
    assert error.value.report.samples == 0


def test_recovery_stops_at_a_record_that_a_power_cut_left_as_zeros():
    journal = Journal(Path("x.parquet"), durable=False)
    for item in BLOCKS[:3]:
        journal.write(item.to_arrow().to_batches()[0])
    journal.close(keep=True)
    journal.path.write_bytes(journal.path.read_bytes()[:-1200] + bytes(1200))
    recover("x.parquet")
    assert Replay("x.parquet").read()["x"].tolist() == list(range(200))


def test_a_journal_with_no_rows_replaces_nothing(earlier):
    Journal(Path("x.parquet"), durable=False).close(keep=True)
    assert (recover("x.parquet"), os.listdir()) == ({Path("x.parquet"): 0}, ["x.parquet"])


def test_a_stopped_source_that_waits_for_a_slow_graph_is_not_abandoned(monkeypatch):
    class Backlog(Scripted):
        def blocks(self):
            graph.stop()
            yield BLOCKS[0]

        def flush(self):
            return BLOCKS[1:]

    def slow(block):
        time.sleep(0.25 * len(block) / 100)
        return block

    monkeypatch.setattr(runner, "STOP_GRACE", 0.3)
    monkeypatch.setattr(workers, "SOURCE_CAPACITY", 100)
    graph, sizes = sf.Graph(), []
    (graph.source(Backlog(None, live=True)) | slow).to(lambda block: sizes.append(len(block)))
    assert (graph.run().dropped, sum(sizes)) == (0, 500)


def test_samples_that_a_failure_leaves_in_a_sources_queue_are_counted_as_dropped():
    given = threading.Event()

    def source():
        yield from BLOCKS
        given.set()

    def fails(rows):
        if rows and given.wait(30):
            raise ValueError
        return rows

    graph = sf.Graph()
    (graph.source(source) | fails).to(len)
    with pytest.raises(sf.RunError) as failure:
        graph.run()
    assert (failure.value.report["source"].samples_out, failure.value.report["source"].dropped) == (100, 400)
