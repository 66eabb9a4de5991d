"""The options that say where estimates go, and the graph from a source to there."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamflow.cli.console import say
from streamflow.cli.options import Backend, PlotFile, flag, number_option, text_option
from streamflow.engine import Graph, Sink, Source, Stream, plugin

if TYPE_CHECKING:
    from streamflow.sinks.scoring import Score


def scheme_of(url: str) -> str | None:
    scheme, separator, _ = url.partition("://")
    return scheme if separator and scheme.replace("-", "").replace("+", "").isalnum() else None


def _make_way(stream: Stream, names: Sequence[str]) -> Stream:
    """A recording may hold the estimates of an earlier model. They stay, under another name."""
    from streamflow.operators import Rename

    taken, suffix = [name for name in names if name in stream.schema], "_recorded"
    while any(name + suffix in stream.schema for name in taken):
        suffix += "_before"
    if taken:
        say(f"note: the capture's own {', '.join(taken)} now end in {suffix}")
    return stream | Rename({name: name + suffix for name in taken}) if taken else stream


@dataclass(frozen=True, kw_only=True)
class Outputs:
    model: Annotated[
        Path | None, text_option("Estimate with this model, averaging and resampling as it did.", "FILE")
    ] = None
    out: Annotated[Path | None, text_option("Record to this Parquet file.", "PATH")] = None
    rotate: Annotated[float | None, number_option("Make --out a folder, with a new file this often.", "TIME")] = None
    mqtt: Annotated[str | None, text_option("Publish to mqtt://HOST:PORT/PREFIX, or mqtts:// for TLS.", "URL")] = None
    qos: Annotated[int, typer.Option(help="MQTT's quality of service: 0 or 1.")] = 1
    batch: Annotated[int, typer.Option(help="The most rows in an MQTT message.")] = 500
    linger: Annotated[float, number_option("Gather MQTT rows for this long; 0 for the least delay.", "TIME")] = 0.05
    plot: PlotFile = None
    live: Annotated[bool, flag("--live", "Serve a live page for the browser.")] = False
    live_host: Annotated[str, text_option("The page's address. It has no password.", "HOST")] = "127.0.0.1"
    live_port: Annotated[int, typer.Option(help="The page's port; 0 takes a free one.")] = 5006
    to: Annotated[list[str] | None, text_option("Send to a plug-in's sink too.", "SCHEME://...")] = None
    backend: Backend = "auto"

    def graph(self, source: Source, journal: bool = True) -> tuple[Graph, list["Score"]]:
        """The graph, and a score for each target that the source holds."""
        from streamflow.operators import DirectFilter
        from streamflow.sinks import Live, Mqtt, Parquet, Plot
        from streamflow.sinks.scoring import Score

        if self.rotate is not None and self.out is None:
            raise typer.BadParameter("--rotate needs a folder as --out.")
        graph, scores = Graph(), []
        stream = graph.source(source)
        shown: Any = None
        if self.model:
            estimator = DirectFilter.load(self.model, backend=self.backend)
            stream = _make_way(stream, [channel.name for channel in estimator.writes])
            stream |= estimator.prepared(source.schema)
            scores = [Score(target.name) for target in estimator.model.targets if target.name in source.schema]
            shown = [channel.name for channel in (*estimator.model.inputs, *estimator.model.targets)]
        sinks: list[Sink] = [*scores]
        if self.out:
            sinks.append(Parquet(self.out, rotate=self.rotate, journal=journal))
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
