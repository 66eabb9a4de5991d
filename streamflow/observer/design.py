"""The filter of `kernels.converter.tracking`: its design from a circuit, and its running on bare arrays."""

import contextlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamflow.arrays import Array
from streamflow.circuits.family import HEAVIEST, family
from streamflow.circuits.runs import periods, run
from streamflow.circuits.sensing import Sensing
from streamflow.circuits.steady import steady_state
from streamflow.circuits.switched import Circuit, effects_of
from streamflow.circuits.tables import Chatter, build, channels_of, load_voltage, output_numbers, recover
from streamflow.engine import Channel, StreamflowError
from streamflow.engine.checks import integer
from streamflow.engine.errors import unknown
from streamflow.kernels.converter.effects import MEAN, SAMPLE, TAP
from streamflow.kernels.converter.family import Ratios
from streamflow.kernels.converter.switching import Net, new_work
from streamflow.kernels.converter.tracking import HISTORY, SETTINGS, Prior, new_state, track
from streamflow.kernels.converter.tuning import TUNING
from streamflow.kernels.stepping.fields import Fields
from streamflow.kernels.stepping.machine import Machine, Step, cells, drain, new_row

MOST_TRACKED, MOST_PERIODS = 5, 10_000
FEW_MODES = 32
DUTIES = np.linspace(0, 1, 41)
# A tracked value's relative standard deviation at the start, and its relative process noise in a period.
LOAD_STD, LOAD_NOISE = 1.0, 1e-4
REACTIVE_STD, LOSS_STD, VALUE_NOISE = 0.2, 0.7, 3e-4
# Of an error, in a row. A circuit with no losses has none.
SLOWEST_DECAY = 0.9995
DUTY_NOISE, NIS_LIMIT = 2e-4, 3.0
# The least of the load's relative conductance: behind a diode, and where the current may flow back.
LIGHTEST, FEEDING = 1e-3, -4.0


@dataclass(frozen=True)
class Design:
    """Everything that the filter needs, as plain arrays: it runs without the circuit's Python."""

    net: Net
    ratios: Ratios
    prior: Prior
    settings: Array
    """One record of SETTINGS."""
    instants: bool
    outputs: Sequence[Channel]
    tracked: Sequence[Channel]

    def with_settings(self, **values: float) -> "Design":
        settings = self.settings.copy()
        for name, value in values.items():
            settings[name] = value
        return replace(self, settings=settings)

    @property
    def tapped(self) -> list[int]:
        """The outputs that are an ADC's samples."""
        return [n for n in self.prior.measured.tolist() if self.settings["tapped"] and self.outputs[n].unit == "V"]

    def new_work(self) -> Fields:
        kinds = [SAMPLE if self.instants else TAP if n in self.tapped else MEAN for n in range(len(self.outputs))]
        work = new_work(self.net.rows.shape[2], np.array(list(enumerate(kinds)), np.int64))
        work.phase, work.lead = self.settings["phase"][0], self.settings["lead"][0]
        return work

    @property
    def columns(self) -> list[Channel]:
        """What a `Tracker` writes."""
        measured = [self.outputs[i] for i in self.prior.measured]
        return [
            *(Channel(f"{c.name}_{part}", c.unit) for part in ("est", "std") for c in self.outputs),
            *(Channel(f"{c.name}_trusted", dtype=bool) for c in self.outputs),
            *(Channel(f"{c.name}_{part}", c.unit) for part in ("est", "std") for c in self.tracked),
            Channel("discontinuous", dtype=bool),
            *(Channel(f"{c.name}_innovation", c.unit) for c in measured),
        ]


def periods_a_row(circuit: Circuit, rate: float) -> int:
    count = circuit.frequency / rate
    if round(count) < 1 or abs(count / round(count) - 1) > 2e-3:
        nearest = circuit.frequency / max(1, round(count))
        raise StreamflowError(
            f"a row at {rate:g} Sa/s is {count:.4g} periods of {circuit.frequency:g} Hz, and must be a whole number: "
            f"check the circuit's frequency, or average over one period and resample to {nearest:g} Sa/s"
        )
    return integer("the number of periods in a row", round(count), maximum=MOST_PERIODS)


def tracked_names(circuit: Circuit, track: str | Sequence[str]) -> list[str]:
    """The names, checked, with the load first."""
    names = list(dict.fromkeys(track.split(",") if isinstance(track, str) else track or ()))
    values = circuit.component_values()
    names = [] if names == ["none"] else sorted(names, key=lambda name: name != "load")
    for name in (name for name in names if name != "load"):
        if name in effects_of(circuit):
            raise StreamflowError(f"{name} can be fitted, but not tracked: only a resistance, L, C or a drop can")
        if name not in values:
            raise unknown("value to track called", name, ["load", *values])
        if not values[name]:
            raise StreamflowError(f"{name} is 0, and tracking follows relative changes: give it a starting value")
    if len(names) > MOST_TRACKED:
        raise StreamflowError(f"{len(names)} tracked values are over the limit of {MOST_TRACKED}")
    return names


def _sizes(values: Array, channels: Sequence[Channel]) -> Array:
    """Each signal's usual size; none is far below the largest of its unit."""
    sizes, units = np.abs(values).max(axis=0), np.array([channel.unit for channel in channels])
    return np.array(
        [max(size, 0.2 * sizes[units == unit].max()) or 1.0 for size, unit in zip(sizes, units, strict=True)]
    )


def _steady_states(circuit: Circuit) -> Array:
    """`Prior.steady`. At the very ends of the duty's range some converters have none, and its neighbours stand in."""

    def along(supply: float, conductance: float) -> Array:
        made, found = family(circuit.unchecked({"load": circuit.load / conductance}), []), [np.array(circuit.at_rest())]
        for duty in np.clip(DUTIES, 0.02, 0.9):
            found.append(steady_state(made, duty, supply * circuit.v_in, found[-1]))
        return np.array(found[1:])

    usual = along(1.0, 1.0)
    return np.stack([usual, (along(1.1, 1.0) - usual) / 0.1, (along(1.0, 1.25) - usual) / 0.25], axis=1)


def _explore(circuit: Circuit) -> None:
    """Meet the modes that the filter may need, since it cannot make any: those of steps and start-ups at light and
    heavy loads, and while they are few their neighbours."""
    if not circuit.modes_met:
        return
    duty = np.repeat(
        [0.5, 0.0, 0.1, 0.8, 0.3, 1.0, 0.6, 0.2, 0.7, 0.05], [200, 20, 100, 40, 200, 2, 100, 200, 100, 100]
    )
    for factor in (0.25, 1.0, 20.0):
        made = family(circuit.unchecked({"load": factor * circuit.load}), [])
        with contextlib.suppress(Chatter):
            run(made, circuit.at_rest(), periods(made, duty, circuit.v_in))
    links = build(circuit, circuit.load).net.links
    neighbours = np.unique(links[links < 0])
    for failure in neighbours if circuit.modes_met + len(neighbours) <= FEW_MODES else ():
        recover(circuit, int(failure))


def design(
    circuit: Circuit, sensing: Sensing, measured: Sequence[str], track: Sequence[str], rate: float, supply: bool
) -> Design:
    """A filter for rows at `rate` that hold the duty, the `supply` if so, and the outputs `measured`."""
    circuit = circuit.with_resistive_load()
    if not circuit.dc_supply:
        raise StreamflowError(f"{type(circuit).__name__} makes its own supply, and the filter needs a DC one")
    if not measured:
        raise StreamflowError(f"measure at least one of {', '.join(channel.name for channel in circuit.outputs)}")
    count, numbers = periods_a_row(circuit, rate), output_numbers(circuit, measured)
    steady, rest = _steady_states(circuit), circuit.at_rest()
    _explore(circuit)
    made = family(circuit, track)
    typical = [np.searchsorted(DUTIES, duty) for duty in (0.3, 0.5)]
    usual = steady[typical, 0]
    means = [run(made, steady[at, 0], periods(made, DUTIES[[at]], circuit.v_in))[:, 1] for at in typical]
    channels, own = channels_of(circuit), len(circuit.outputs)
    outputs = np.append(_sizes(np.array(means)[:, :own], circuit.outputs), _sizes(np.array(means), channels)[own:])
    named = {channel.name: size for channel, size in zip(channels, outputs, strict=True)}
    states = np.maximum(_sizes(usual, circuit.states), [named.get(channel.name, 0.0) for channel in circuit.states])

    units = [circuit.unit_of(name) for name in track]
    stds = np.array(
        [
            LOAD_STD if n == "load" else REACTIVE_STD if u in ("H", "F") else LOSS_STD
            for n, u in zip(track, units, strict=True)
        ]
    )
    is_load = np.array([name == "load" for name in track], bool)
    values = {"load": circuit.load, **circuit.component_values()}
    guards = made.tables.edge_rows.start - 2 * len(made.tables.size)
    prior = Prior(
        steady,
        np.append(rest, made.tables.outputs(0)[numbers[0]] @ made.tables.point(rest, circuit.v_in)) / circuit.v_in,
        np.concatenate([states, stds, outputs]),
        count * np.where(is_load, LOAD_NOISE, VALUE_NOISE * stds) ** 2,
        np.array(
            [np.where(is_load, LIGHTEST if guards else FEEDING, 0.15) - 1, np.where(is_load, HEAVIEST, 20 * stds) - 1]
        ),
        np.array([values[name] for name in track], float),
        np.array(numbers, np.int64),
        np.array([sensing.gains.get(name, 1.0) for name in measured]),
        np.array([sensing.offsets.get(name, 0.0) for name in measured]),
    )
    delay = np.clip((sensing.delay + sensing.delays.get(measured[0], 0.0)) * rate, 0, HISTORY - 2)
    timing = (1 - 1 / count**2) / 12 + (sensing.delay_std * rate) ** 2
    senses_load, settings = "load" in track and numbers[0] == load_voltage(circuit), np.zeros(1, SETTINGS)
    for name, value in {
        **dict(periods=count, delay=delay, timing=timing, supply=circuit.v_in, measures_supply=supply),
        **dict(duty_gain=1.0, duty_offset=sensing.duty_offset, duty_noise=DUTY_NOISE, nis_limit=NIS_LIMIT),
        **dict(tracks_load="load" in track, senses_load=senses_load, load_slew=TUNING.load_slew),
        **dict(load_exponent=senses_load * sensing.load_exponent),
        **dict(tapped=sensing.sampling == "adc", phase=sensing.phase, lead=sensing.lead),
    }.items():
        settings[name] = value
    tracked = [Channel(name, unit) for name, unit in zip(track, units, strict=True)]
    instants = sensing.sampling == "instant"
    return Design(made.tables.net, made.ratios, prior, settings, instants, channels, tracked)


class Tracker(Machine):
    """Runs a `Design` on consecutive rows of (duty, [supply], measurements), and adds what happens to `counts`."""

    def __init__(self, made: Design, counts: Counter[str]) -> None:
        n, outputs, sensors, tracked = (
            made.net.rows.shape[2],
            len(made.outputs),
            len(made.prior.measured),
            len(made.tracked),
        )
        values = {name: made.settings[name][0] for name in made.settings.dtype.names or ()}
        self._counts, self._state = (
            Counter[str](),
            Fields(
                **new_state(n - 2 + tracked, outputs, sensors, len(made.ratios.denominators)),
                net=made.net._replace(rows=made.net.rows.copy()),  # its rows follow the tracked values
                work=made.new_work(),
            ),
        )
        self.u = new_row(["duty", ("supply", int(values["measures_supply"])), ("measured", sensors)])
        of_outputs = [(part, outputs) for part in ("estimate", "std", "trusted")]
        self.y = new_row(
            [*of_outputs, ("tracked", tracked), ("tracked_std", tracked), "discontinuous", ("innovation", sensors)]
        )
        design = Fields(size=(0,) * n, ratios=made.ratios, settings=values, prior=made.prior, tuning=TUNING, decay=0.0)
        super().__init__([Step(track, design, self._state, self.u, self.y)], cells(self.u), cells(self.y))
        design.decay = self.decay = self._slowest_decay(made)
        self._counts = counts
        self.reset()

    def _slowest_decay(self, made: Design) -> float:
        """The share of an error of the states that is left after a row, at worst.

        A load that may move can explain any reading. So a wrong current is not corrected, and dies away only as it does
        in a circuit whose output is held: as exp(-t R/L) in a buck. With x' = A x + b load and y = c x + d load,
        that is the slowest zero, an eigenvalue of A - b c/d, taken at a heavy load. Those near -1 come from sampling.
        """
        settings, state, states = made.settings[0], self._state, len(made.prior.rest) - 1
        blind = np.full((200, len(self.inputs)), np.nan)
        blind[:, 0] = (0.5 - settings["duty_offset"]) / settings["duty_gain"]
        blind[:, 1 : 1 + settings["measures_supply"]] = settings["supply"]
        slowest = 0.0
        for change in (-0.5, 3.0):
            self.reset()
            self(blind[:2])
            state.x[states : states + settings["tracks_load"]] = change
            self(blind)
            output = state.J[len(state.x) + made.prior.measured[0]]
            held = state.J[:states, :states] - np.outer(state.J[:states, -1], output[:states]) / (output[-1] or 1.0)
            zeros = np.linalg.eigvals(np.nan_to_num(held))
            # Only saturation is slower at a light load. Otherwise that may be in DCM, whose zeros say nothing of CCM.
            if change > 0 or (len(made.net.softening) and not state.discontinuous):
                slowest = max(slowest, float(np.abs(zeros[zeros.real > 0]).max(initial=0.0)))
        return min(slowest, SLOWEST_DECAY)

    def reset(self) -> None:
        state = self._state
        state.age, state.is_first, state.sensors[:] = 0, True, 0
        state.sensors["resolution"], state.sensors["reading"] = np.inf, np.nan

    def collect(self) -> None:
        drain(self._state.counts, EVENTS, self._counts)

    def __call__(self, u: Array) -> Array:
        """A row of the design's `columns` for each of u."""
        self.step(u, y := np.empty((len(u), len(self.outputs))))
        return y


EVENTS = {
    "missing": "inputs missing or out of range",
    "stuck": "readings of a stuck sensor",
    "steps": "changes of the load",
    "misfits": "samples that the circuit does not fit",
    "restarts": "restarts",
}
