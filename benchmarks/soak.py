"""ten minutes at 5 kSa/s with the broker frozen and a sink that never returns (Linux only)"""

import signal
from pathlib import Path

import streamflow as sf
from benchmarks.board import CHANNELS, board
from benchmarks.measure import show
from rigs.mosquitto import Mosquitto
from streamflow.sinks import Live, Mqtt, Parquet, Plot
from streamflow.sources import Replay, Serial

SECONDS = 600


def main() -> None:
    memory: dict[int, float] = {}

    class Stalled(sf.Sink):
        overflow = "drop_oldest"

        def write(self, block: sf.Block) -> None:
            source.stopping.wait()

    def watch(report: sf.Report) -> None:
        if report.seconds > 1:
            broker.process.send_signal(signal.SIGSTOP)
            go.set()
        if report.samples >= 5000 * SECONDS:
            return graph.stop()
        resident = int(Path("/proc/self/status").read_text().partition("VmRSS:")[2].split()[0]) / 1024
        memory[report.samples // (5000 * 60)] = resident

    with Mosquitto(Path.cwd()) as broker, board(5e3, SECONDS) as (port, go):
        graph, source = sf.Graph(), Serial(port, channels=CHANNELS, rate=5e3, framing="cobs", seconds=SECONDS)
        graph.source(source).to(Parquet("x.parquet"), Mqtt(f"{broker.url}/lab"), Plot("x.png"), Live(port=0), Stalled())
        source.open()
        report = graph.run(watch)
    print("  resident MB at the end of each minute:", *(f"{megabytes:.0f}" for megabytes in memory.values()))
    show("memory after ten minutes against that after two", memory[9] / memory[1], "x", at_most=1.1)
    show("rows missing from the recording", 5000 * SECONDS - len(Replay("x.parquet").read()), at_most=0)
    show("rows that the stalled sinks counted as dropped", report.dropped)
