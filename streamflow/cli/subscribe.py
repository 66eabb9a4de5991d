"""streamflow subscribe"""

import contextlib
import signal
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

import typer

from streamflow.cli.console import conclude, run_graph, say
from streamflow.cli.options import flag, text_option
from streamflow.engine import Block, Graph, Operator
from streamflow.engine.checks import integer, one_of


class First(Operator):
    """Pass `count` samples, then call `done`."""

    def __init__(self, count: int, done: Callable[[], None]) -> None:
        self._left, self._done = count, done

    def process(self, block: Block) -> Block:
        block = block[: self._left]
        self._left -= len(block)
        if not self._left:
            self._done()
        return block


def subscribe(
    url: Annotated[str, typer.Argument(help="mqtt://HOST:PORT/PREFIX, or mqtts:// for TLS.")],
    *,
    out: Annotated[
        Path | None, text_option("A .parquet, .csv, .mat or .arrow file to record to, instead of printing.", "FILE")
    ] = None,
    count: Annotated[int | None, typer.Option(help="Stop after this many rows.")] = None,
    once: Annotated[bool, flag("--once", "Stop when the publisher finishes its run.")] = False,
    qos: Annotated[int, typer.Option(help="MQTT's quality of service: 0 or 1.")] = 1,
    client_id: Annotated[str | None, text_option("Have the broker keep messages while we are away.", "ID")] = None,
) -> None:
    """Print the rows published under a prefix or on a topic, one JSON object a line, or record them, until Ctrl-C."""
    from streamflow.sinks.record import recorder
    from streamflow.sources import Subscribe

    limit = sys.maxsize if count is None else integer("count", count)
    if out is None:
        return _print_rows(url, limit, once, one_of("qos", qos, (0, 1)), client_id)
    graph, recording = Graph(), recorder(out)
    recording.check()  # it opens only once rows have come, and a refusal then would lose them
    with _sigterm_as_ctrl_c():
        stream = graph.source(Subscribe(url, qos=qos, wait=None, until_finished=once, client_id=client_id))
    (stream if count is None else stream | First(limit, graph.stop)).to(recording)
    conclude(run_graph(graph, "Recording"), endless=True)


@contextlib.contextmanager
def _sigterm_as_ctrl_c() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if previous is None else previous)


def _print_rows(url: str, limit: int, once: bool, qos: int, client_id: str | None) -> None:
    import orjson

    from streamflow.sources.subscription import Subscription
    from streamflow.wire.mqtt import Endpoint

    counts = Counter[str]()

    def show(subscription: Subscription, timeout: float) -> None:
        rows = [row for delivery in subscription.take(timeout) for row in delivery.rows][: limit - counts["rows"]]
        if rows:
            counts["rows"] += len(rows)
            print("\n".join(orjson.dumps(row).decode() for row in rows), flush=True)

    with _sigterm_as_ctrl_c():
        subscription = Subscription(Endpoint(url), qos, client_id, counts)
        with contextlib.closing(subscription), contextlib.suppress(KeyboardInterrupt):
            while counts["rows"] < limit and not (once and subscription.finished):
                show(subscription, 0.1)
        show(subscription, 0)
    say(", ".join(f"{event}: {number:,}" for event, number in counts.items() if number) or "no rows came")
