"""Several files of one measurement, side by side."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

from streamflow.engine import Block, Schema, StreamflowError
from streamflow.engine.block import assemble
from streamflow.engine.join import Join, JoinStage
from streamflow.engine.report import NodeReport
from streamflow.engine.stages import Collector, Inlet, Stage
from streamflow.readers.capture import Capture


def renamed(block: Block, schema: Schema) -> Block:
    return assemble(block.time, dict(zip(schema.names, block.columns.values(), strict=True)))


class Joined:
    """The first file gives the times. A channel with no name, or with one that files share, takes its file's."""

    def __init__(self, captures: Sequence[Capture]) -> None:
        self._captures, self._schemas = captures, []
        uses = Counter(name for capture in captures for name in capture.schema.names)
        stems = [c.path.stem if c.path else f"table{number}" for number, c in enumerate(captures, 1)]
        twins = Counter(stems)
        stems = [stem if twins[stem] == 1 else f"{stem}_{number}" for number, stem in enumerate(stems, 1)]
        for capture, stem in zip(captures, stems, strict=True):
            alone = len(capture.schema.channels) == 1
            channels = [
                c if capture.named and uses[c.name] == 1 else replace(c, name=stem if alone else f"{stem}_{c.name}")
                for c in capture.schema.channels
            ]
            self._schemas.append(capture.schema.with_channels(channels))
        self.schema = self._schemas[0].add(*(channel for schema in self._schemas[1:] for channel in schema.channels))
        self._stems, self._own_notes = stems, dict[str, str]()
        self.format = ", ".join(dict.fromkeys(capture.format for capture in captures))

    @property
    def notes(self) -> dict[str, str]:
        each = zip(self._stems, self._captures, strict=True)
        return {
            f"{stem} {topic}": f"{stem}: {note}" for stem, c in each for topic, note in c.notes.items()
        } | self._own_notes

    def blocks(self) -> Iterator[tuple[Block, float | None]]:
        inlets = [Inlet(NodeReport(stem), schema) for stem, schema in zip(self._stems, self._schemas, strict=True)]
        last: Stage = inlets[0]
        joins = []
        for inlet in inlets[1:]:
            joins.append(Join(last.schema, inlet.schema, None, "", "linear"))
            stage = JoinStage(NodeReport(inlet.report.name), joins[-1])
            last.connect(stage.left)
            inlet.connect(stage.right)
            last = stage
        output = Collector()
        last.connect(output)

        readers = {
            inlet: c.blocks(margin=inlet is not inlets[0]) for inlet, c in zip(inlets, self._captures, strict=True)
        }
        share = None
        while readers:
            inlet = min(readers, key=lambda each: float("-inf") if each.clock.last is None else each.clock.last)
            item = next(readers[inlet], None)
            if item is None:
                del readers[inlet]
                inlet.end()
            else:
                share = item[1] if inlet is inlets[0] else share
                inlet.push(renamed(item[0], inlet.schema))
            yield from ((block, share) for block in output.take())

        total = inlets[0].report.samples_out
        for join, inlet in zip(joins, inlets[1:], strict=True):
            stem, missing = inlet.report.name, join.counts["unmatched samples"]
            if missing == total:
                raise StreamflowError(f"{stem} and {self._stems[0]} do not overlap in time, so they cannot be joined")
            if missing or abs(inlet.report.samples_out - total) > 2 * self._captures[0].is_cut:
                self._own_notes[stem] = (
                    f"{stem}: its {inlet.report.samples_out:,} samples were interpolated at the {total:,} times of "
                    f"{self._stems[0]}; {missing:,} of those lie outside it and are NaN"
                )
