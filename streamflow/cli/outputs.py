"""The options that say where estimates go, and the graph from a source to there."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamflow.cli.console import say
from streamflow.cli.options import Backend, TracesFile, check_outputs, flag, number_option, text_option
from streamflow.engine import Graph, Sink, Source, Stream, plugin
from streamflow.engine.schema import same_rate

if TYPE_CHECKING:
    from streamflow.learning import Model
    from streamflow.sinks.scoring import Scorer


def scheme_of(url: str) -> str | None:
    scheme, separator, _ = url.partition("://")
    return scheme if separator and scheme.replace("-", "").replace("+", "").isalnum() else None


def _make_way(stream: Stream, names: Sequence[str]) -> Stream:
    from streamflow.operators import Rename
    from streamflow.workflows.predicting import out_of_the_way

    if not (moved := out_of_the_way(stream.schema, names)):
        return stream
    old, new = next(iter(moved.items()))
    say(f"note: the capture's own {', '.join(moved)} now end in {new.removeprefix(old)}")
    return stream | Rename(moved)


@dataclass(frozen=True, kw_only=True)
class Outputs:
    model: Annotated[
        Path | None, text_option("Estimate with this model, averaging and resampling as it did.", "FILE")
    ] = None
    averaged: Annotated[
        bool | None, flag("--averaged/--raw", "Whether the samples are means already, so that the model takes none.")
    ] = None
    out: Annotated[Path | None, text_option("A .parquet, .csv, .mat or .arrow file to record to.", "PATH")] = None
    rotate: Annotated[float | None, number_option("Make --out a folder, with a new file this often.", "TIME")] = None
    mqtt: Annotated[str | None, text_option("Publish to mqtt://HOST:PORT/PREFIX, or mqtts:// for TLS.", "URL")] = None
    qos: Annotated[int, typer.Option(help="MQTT's quality of service: 0 or 1.")] = 1
    batch: Annotated[int, typer.Option(help="The most rows in an MQTT message.")] = 500
    linger: Annotated[float, number_option("Gather MQTT rows for this long; 0 for the least delay.", "TIME")] = 0.05
    plot: TracesFile = None
    live: Annotated[bool, flag("--live", "Serve a live page for the browser.")] = False
    live_host: Annotated[str, text_option("The page's address. It has no password.", "HOST")] = "127.0.0.1"
    live_port: Annotated[int, typer.Option(help="The page's port; 0 takes a free one.")] = 5006
    to: Annotated[list[str] | None, text_option("Send to a plug-in's sink too.", "SCHEME://...")] = None
    backend: Backend = "auto"

    def check(self) -> None:
        """Refuse outputs that cannot be written, before a source is opened and its first samples are lost."""
        from streamflow.sinks import Plot
        from streamflow.sinks.record import recorder

        if self.rotate is not None and self.out is None:
            raise typer.BadParameter("--rotate needs a folder as --out.")
        if self.out:
            recorder(self.out, rotate=self.rotate).check()
        if self.plot:
            check_outputs(Plot(self.plot).files, ())

    def _is_averaged(self, model: "Model", source: Source) -> bool:
        """A board, or anything at the model's own rate, that is slower than the training captures sends means."""
        rate = source.schema.rate
        if self.averaged is not None or not (rate and model.average):
            return bool(self.averaged)
        averaged = (source.live or same_rate(rate, model.rate)) and model.trained_faster_than(rate)
        if model.average * rate > 1.001 and (averaged or source.live or same_rate(rate, model.rate)):
            window = f"over {model.average:g} s"
            say(
                f"note: the samples are taken to be means {window} already; if they are not, give --raw"
                if averaged
                else f"note: the samples are averaged {window} first; if they are means already, give --averaged"
            )
        return averaged

    def graph(self, source: Source, journal: bool = True, steady: bool = False) -> tuple[Graph, list["Scorer"]]:
        """The graph, and a score for each target that the source holds."""
        from streamflow.operators import Estimator
        from streamflow.operators.estimators.steady_points import SteadyPoints
        from streamflow.sinks import Live, Mqtt, Plot
        from streamflow.sinks.record import recorder
        from streamflow.sinks.scoring import Score, TrackingScore

        self.check()
        graph = Graph()
        scores: list[Scorer] = []
        stream = graph.source(source)
        shown: Any = None
        if steady and not self.model:
            raise typer.BadParameter("--steady needs a --model.")
        if self.model:
            estimator = Estimator.load(self.model, backend=self.backend)
            stream = _make_way(stream, [channel.name for channel in estimator.writes])
            averaged = not steady and self._is_averaged(estimator.model, source)
            stream |= SteadyPoints(estimator.model) if steady else estimator.prepared(source.schema, averaged)
            scores = [Score(target.name) for target in estimator.model.targets if source.schema.find(target.name)]
            scores += [TrackingScore(value.name) for value in estimator.model.tracked if source.schema.find(value.name)]
            shown = [
                channel.name
                for channel in (*estimator.model.inputs, *estimator.model.tracked, *estimator.model.targets)
            ]
        sinks: list[Sink] = [*scores]
        if self.out:
            sinks.append(recorder(self.out, rotate=self.rotate, journal=journal))
        if self.mqtt:
            sinks.append(Mqtt(self.mqtt, qos=self.qos, batch=self.batch, linger=self.linger))
        if self.plot:
            sinks.append(Plot(self.plot, shown))
        if self.live:
            sinks.append(Live(shown, host=self.live_host, port=self.live_port))
        for url in self.to or ():
            if (scheme := scheme_of(url)) is None:
                raise typer.BadParameter("--to takes a URL, SCHEME://...")
            sinks.append((Mqtt if scheme in ("mqtt", "mqtts") else plugin("sinks", scheme))(url))
        stream.to(*sinks)
        return graph, scores
