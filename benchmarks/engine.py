"""five pass-through operators on one-sample blocks, against csp"""

from datetime import datetime, timedelta

import csp
import numpy as np

import streamflow as sf
from benchmarks.measure import best_times, show, the_time
from rigs.support import block

COUNT, ROUNDS = 30_000, 25


class Through(sf.Operator):
    def process(self, block: sf.Block) -> sf.Block:
        return block


@csp.node
def through(x: csp.ts[float]) -> csp.ts[float]:
    return x


def main() -> None:
    whole, start = block(x=np.arange(COUNT)), datetime(2020, 1, 1)
    samples = [whole[k : k + 1] for k in range(COUNT)]
    ticks = [(start + timedelta(milliseconds=k), float(k)) for k in range(COUNT)]

    class Samples(sf.Source):
        schema = whole.schema

        def blocks(self):  # noqa: ANN202
            return iter(samples)

    graph, received = sf.Graph(), []
    stream = graph.source(Samples())
    for _ in range(5):
        stream |= Through()
    stream.to(lambda block: received.append(len(block)))

    def theirs() -> csp.ts[float]:
        x = csp.curve(float, ticks)
        for _ in range(5):
            x = through(x)
        return x

    ours, peer = best_times(
        graph.run, lambda: csp.run(theirs, starttime=start, endtime=timedelta(days=1)), rounds=ROUNDS
    )
    assert sum(received) == ROUNDS * COUNT
    show("a sample, from source to sink", 1e6 * ours / COUNT, "us")
    the_time("against csp", ours, peer, at_most=1.5)
