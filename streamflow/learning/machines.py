"""A model at work on consecutive rows of numbers, as compiled steps.

They come in three runs: those that lead up to the searches for bounds, the searches, and those that conclude. One
sample goes through all in turn. A long block goes through each run whole, so that threads or a GPU can do the searches.
"""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.choices import Backend
from streamflow.engine import Channel
from streamflow.engine.compiled import columns_for
from streamflow.kernels import BoundsIndex
from streamflow.kernels.converter.tuning import TUNING
from streamflow.kernels.direct.bounds import BoundsSearch
from streamflow.kernels.learned import estimates, trust
from streamflow.kernels.stepping.fields import Fields
from streamflow.kernels.stepping.machine import Cell, Machine, Program, Step, cells, drain, new_row
from streamflow.learning.baseline import projection
from streamflow.learning.memory import Memory, Recall, span
from streamflow.learning.parts import Head
from streamflow.learning.support import Support, nearest
from streamflow.observer.bounds import Physics
from streamflow.observer.design import Tracker
from streamflow.observer.steady import settled

PARTS = {"estimate": "est", "lower": "lower", "upper": "upper", "trusted": "trusted"}
CAUSES = {
    trust.OUT_OF_RANGE: "{} is out of its trained range",
    trust.DRIFT: "{} has drifted from its prediction",
    trust.JUMP: "{} jumped from its prediction",
    trust.FAR: "no training sample is near",
    trust.FILLING: "the memory is filling",
    trust.FADED: "the network is outside its data",
    trust.CROSSED: "the bounds cross",
}
OUTSIDE = {"widened": "samples outside the envelope", "refused": "untrusted as far outside the envelope"}
# A long block is taken so many samples at a time, so that it does not multiply in memory.
PIECE = 8192
NOTHING = Fields()


class ModelMachine(Machine):
    """Fills a row of `writes` for each row of the model's inputs, and adds what happens to `counts`."""

    def __init__(
        self, heads: Sequence[Head], inputs: Sequence[Channel], tracked: Sequence[Channel], counts: Counter[str]
    ) -> None:
        self._names, self._counts = [channel.name for channel in inputs], counts
        self._before: list[Step] = []
        self._searches: list[BoundsSearch] = []
        self._after: list[Step] = []
        self._carried: list[Cell] = []  # from the first run to the last
        self._y = new_row([*((part, len(heads)) for part in PARTS), ("tracked", len(tracked))])
        self._verdict = Fields(is_familiar=True, found=trust.FAMILIAR, culprit=0, widening=1.0)
        self._rows, self._causes = np.zeros(2, np.int64), np.zeros((trust.CROSSED + 1, len(inputs)), np.int64)
        self.writes = [
            Channel(f"{t.name}_{end}", dtype=bool) if end == "trusted" else Channel(f"{t.name}_{end}", t.unit)
            for t in (head.target for head in heads)
            for end in PARTS.values()
        ] + [Channel(f"{value.name}_est", value.unit) for value in tracked]

    def _search(self, index: BoundsIndex, place: Step) -> Fields:
        self._before.append(place)
        self._searches.append(BoundsSearch(index, place.y))
        return self._searches[-1].step.y

    def _lead_up(self, head: Head, window: Fields, backend: Backend, threads: int | None) -> dict[str, Fields]:
        """Add the steps to one target's baseline and to the bounds on what it leaves, and return their rows."""
        c, baseline = head.cones, head.baseline.steps(window)
        self._before += baseline
        self._carried += cells(baseline[-1].y)
        index = BoundsIndex(c.points, c.values, gamma=c.gamma, epsilon=c.epsilon, threads=threads, backend=backend)
        return {"baseline": baseline[-1].y, "bounds": self._search(index, projection(window, c.centre, c.metric))}

    def _assemble(self, u: Fields) -> None:
        y, counts = self._y, Fields(rows=self._rows, causes=self._causes)
        self._after.append(Step(estimates.tally, NOTHING, counts, self._verdict, y))
        outputs = [Cell(y, part, number) for number in range(len(y.estimate)) for part in PARTS]
        steps = [*self._before, *(search.step for search in self._searches), *self._after]
        super().__init__(steps, cells(u), outputs + cells(y, "tracked"))
        self._batch = max(1, min(search.batch for search in self._searches))
        self.reset()

    @cached_property
    def _halves(self) -> tuple[Program, Program]:
        places = [cell for search in self._searches for cell in cells(search.step.u)]
        bounds = [cell for search in self._searches for cell in cells(search.step.y)]
        return (
            Program(self._before, enumerate(self.inputs), self._carried + places),
            Program(self._after, enumerate(self._carried + bounds), self.outputs),
        )

    def run(self, given: Array, made: Array) -> None:
        if given.shape[1] < self._batch:
            return super().run(given, made)
        (before, after), carried = self._halves, len(self._carried)
        widths = [len(search.step.u.place) for search in self._searches]
        for start in range(0, given.shape[1], PIECE):
            piece = given[:, start : start + PIECE]
            before(piece, found := columns_for(carried + sum(widths), piece.shape[1]))
            places = np.split(found[carried:], np.cumsum(widths)[:-1])
            bounds = [end for s, at in zip(self._searches, places, strict=True) for end in s.index.bounds(at.T)]
            after(np.vstack([found[:carried], *bounds]), made[:, start : start + PIECE])
        self.collect()

    def collect(self) -> None:
        untrusted, missing = self._rows.tolist()
        if untrusted or missing:
            self._counts["no estimate"] += missing
            self._counts["untrusted"] += untrusted
            for found, culprit in zip(*self._causes.nonzero(), strict=True):
                if cause := CAUSES.get(found):
                    self._counts[f"untrusted as {cause.format(self._names[culprit])}"] += self._causes.item(
                        found, culprit
                    )
            self._rows[:] = self._causes[:] = 0

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name not in ("_halves", "_unfiltered")}


class Learned(ModelMachine):
    """A baseline and the direct filter on what it leaves, trusted while the inputs pass the tests of `support`."""

    def __init__(
        self,
        heads: Sequence[Head],
        support: Support,
        inputs: Sequence[Channel],
        lags: int,
        memory: Memory | None,
        counts: Counter[str],
        backend: Backend,
        threads: int | None,
    ) -> None:
        super().__init__(heads, inputs, (), counts)
        self._recall = Recall(len(inputs), lags, memory)
        self._before += self._recall.steps
        self._watch(support, lags, span(memory.poles) if memory else 0, threads)
        for number, head in enumerate(heads):
            own, rows = (
                Fields(number=number, blend=float(head.cones.blend)),
                self._lead_up(head, self._recall.y, backend, threads),
            )
            self._after.append(Step(estimates.conclude, own, self._verdict, Fields(**rows), self._y))
        self._assemble(self._recall.u)

    def _watch(self, support: Support, lags: int, filling: int, threads: int | None) -> None:
        window, evidence = self._recall.y, new_row([("errors", len(support.watched)), "outside"])
        for number, (columns, predictor) in enumerate(predictor.narrowed() for predictor in support.predictors):
            steps = predictor.steps(window, columns)
            watched = Fields(number=number, column=support.watched[number], usual=support.usual[number])
            u = Fields(window=window, predicted=steps[-1].y)
            self._before += [*steps, Step(trust.compare, watched, NOTHING, u, evidence)]
        limits = Fields(
            lags=lags,
            low=support.low[::lags],
            high=support.high[::lags],
            radius=float(support.radius),
            watched=support.watched // lags,
            **dict(zip(("jump", "shift", "size"), support.limits, strict=True)),
            quick=float(support.memory),
            slow=float(support.slow_memory),
            filling=filling,  # full windows that go by until the memory is full too
            widening=float(support.widening),
        )
        self._before.append(Step(trust.check_range, limits, NOTHING, window, evidence))
        self._carried += cells(evidence)
        near = self._search(nearest(support.points, threads), projection(window, support.centre, support.axes))
        self._watching = Fields(means=np.zeros(len(support.watched), trust.MEANS), age=0)
        u = Fields(nearest=near, evidence=evidence)
        self._after.append(Step(trust.judge, limits, self._watching, u, self._verdict))

    def reset(self) -> None:
        self._recall.reset()
        self._watching.means[:] = self._watching.age = 0


class OnCircuit(ModelMachine):
    """The circuit's filter, a correction of its residual, and bounds on what that leaves."""

    def __init__(
        self,
        heads: Sequence[Head],
        physics: Physics,
        inputs: Sequence[Channel],
        lags: int,
        counts: Counter[str],
        backend: Backend,
        threads: int | None,
    ) -> None:
        derived = physics.design.settings["senses_load"] and all(head.target.name != "i_out" for head in heads)
        super().__init__(heads, inputs, [*physics.design.tracked, *[Channel("i_out", "A")] * bool(derived)], counts)
        self._physics, across = physics, int(physics.design.prior.measured[0])
        self._tracker = tracker = Tracker(physics.design, counts)
        u, in_order = new_row([("sample", len(inputs))]), Fields(values=np.empty(len(physics.reads)), row=tracker.u)
        self._before += [Step(estimates.sort_inputs, Fields(reads=physics.reads), NOTHING, u, in_order), *tracker.steps]
        design, envelope = physics.design.settings[0], physics.envelope
        duty = {name: design[name] for name in ("duty_gain", "duty_offset")}
        load = dict(tracks_load=design["tracks_load"], across=across)
        limits = Fields(**vars(envelope), **duty, **load, steepness=envelope.steepness)
        self._place = Fields(duty=np.nan, outside=0.0, widened=0, refused=0)
        known = Fields(inputs=in_order, filtered=tracker.y, place=self._place)
        self._before.append(Step(estimates.locate, limits, self._place, known, NOTHING))
        self._histories: list[Array] = []
        for number, (head, reading) in enumerate(zip(heads, physics.readings, strict=True)):
            scalars = {name: float(getattr(reading, name)) for name in ("gain", "offset", "usual_std", "sigmas")}
            settings = Fields(**scalars, output=int(reading.output), covariances=reading.covariances, **duty)
            state = Fields(levels=np.empty(2), point=np.empty(2 + len(physics.reads)))
            window, seen = new_row([("regressor", 2 * lags)]), new_row(["estimate", "margin", "widening", "trusted"])
            self._before += [Step(estimates.follow, settings, state, known, window)]
            self._before += [Step(estimates.margin, settings, state, known, seen)]
            self._carried += cells(seen)
            self._histories += [state.levels, window.regressor]
            own, rows = (
                Fields(number=number, blend=float(head.cones.blend)),
                self._lead_up(head, window, backend, threads),
            )
            self._after.append(Step(estimates.conclude_circuit, own, NOTHING, Fields(**rows, seen=seen), self._y))
        self._settling = Fields(withheld=0)
        self._carried += [*cells(tracker.y, "tracked"), Cell(tracker.y, "estimate", across)]
        self._after.append(Step(estimates.settle, Fields(across=across), self._settling, tracker.y, self._y))
        self._assemble(u)

    @cached_property
    def _unfiltered(self) -> Machine:
        """All but the filter, whose outputs come after the inputs."""
        before = [step for step in self._before if step not in self._tracker.steps]
        steps = [*before, *(search.step for search in self._searches), *self._after]
        return Machine(steps, [*self.inputs, *self._tracker.outputs], self.outputs)

    def steady(self, u: Array) -> Array:
        """A row of `writes` for each steady operating point, which is held until the bounds have settled too."""
        given = np.hstack([u, settled(self._physics.design, u[:, self._physics.reads])])
        found, held = np.empty((len(u), len(self.writes))), np.empty((TUNING.hold_off, len(self.writes)))
        for row, point in zip(found, given, strict=True):
            self.reset()
            self._unfiltered.step(np.tile(point, (len(held), 1)), held)
            row[:] = held[-1]
        return found

    def reset(self) -> None:
        for history in self._histories:
            history[:] = np.nan
        self._tracker.reset()
        self._place.duty = np.nan
        self._settling.withheld = TUNING.hold_off - 1

    def collect(self) -> None:
        self._tracker.collect()
        drain(self._place, OUTSIDE, self._counts)
        super().collect()
