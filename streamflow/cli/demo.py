"""streamflow demo"""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from streamflow.cli.console import conclude, progress_bar, run_graph, say, tell
from streamflow.cli.options import text_option
from streamflow.cli.outputs import Outputs
from streamflow.engine import Graph

if TYPE_CHECKING:
    from streamflow.sources.subscription import Subscription


def _count_rows(subscription: "Subscription") -> int:
    rows = 0
    while not (subscription.finished or subscription.closed):
        rows += sum(len(delivery.rows) for delivery in subscription.take(0.1))
    return rows


def demo(out: Annotated[Path, text_option("The folder for its files.", "DIR")] = Path("demo")) -> None:
    """Learn a regulated buck's current on the bench, then estimate it in service with no current sensor."""
    import numpy as np

    from streamflow.sinks import Parquet
    from streamflow.sources import Replay
    from streamflow.sources.subscription import Subscription
    from streamflow.wire.broker import local_broker
    from streamflow.wire.mqtt import Endpoint
    from streamflow.workflows import regulated, train

    bench, capture, model_file = out / "bench.parquet", out / "capture.parquet", out / "buck.model"
    say("1/3 Simulating a regulated 36 V to 12 V buck on the bench, and in service (a first run also compiles)")
    graph = Graph()
    regulated.on_the_bench(graph).to(Parquet(bench, journal=False))
    regulated.in_service(graph).to(Parquet(capture, journal=False))
    if run_graph(graph, "Simulating").interrupted:
        raise KeyboardInterrupt

    say("2/3 Fitting its circuit to the bench's capture, to get its current from the duty and two voltages")
    with progress_bar() as show:
        model = train(bench, ["duty", "v_out", "v_in"], "i_l", circuit=regulated.DRAWING, progress=show)
    model.save(model_file)
    tell(f"{model.report}\n")

    say("3/3 Following it in service, through steps of the load and the supply")
    with ExitStack() as stack:
        url, received = None, None
        if find_spec("amqtt"):
            url, pool = f"{stack.enter_context(local_broker())}/demo/buck", stack.enter_context(ThreadPoolExecutor(1))
            received = pool.submit(
                _count_rows, stack.enter_context(closing(Subscription(Endpoint(url), 1, None, Counter())))
            )
        outputs = Outputs(model=model_file, out=out / "estimates.parquet", plot=out / "estimates.png", mqtt=url)
        graph, scores = outputs.graph(Replay(capture))
        conclude(run_graph(graph, "Replaying"), [score.summary() for score in scores])
        if received:
            tell(f"a subscriber to {url} received {received.result(30):,} rows")
        else:
            tell('MQTT was left out: pip install ".[broker]" brings the embedded broker')
    tell(f"wrote {bench}, {capture}, {model_file}, {outputs.out} and {outputs.plot}")
    run, rated = Replay(out / "estimates.parquet").read(), regulated.RATED
    error = np.sqrt(np.nanmean((run["i_l_est"] - run["i_l"]) ** 2))
    tell(f"The rms error in service is {error:.3f} A, which is {100 * error / rated:.2f} % of the rated {rated:g} A.")
