"""A model with a circuit, laid out for C."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.export.layout import Layout, cones_values
from streamflow.export.points import fewer_cones
from streamflow.export.text import Field, Terminal
from streamflow.kernels.converter.effects import BODY_DROP, GROWTH, SOFTEST
from streamflow.kernels.converter.tuning import TUNING
from streamflow.kernels.learned import estimates
from streamflow.kernels.learned.regression import affine
from streamflow.learning import Model
from streamflow.learning.cones import combine
from streamflow.learning.model import parts_of, with_parts
from streamflow.learning.parts import Head
from streamflow.observer.bounds import Filtered, Physics, Readout, movement
from streamflow.observer.design import Design, Tracker

# The series may be off by this share of a state's distance from its mode's equilibrium, in a period.
TRUNCATION = 1e-4
MOST_TERMS = 5
# A stretch spans at most this many radians, over which the midpoint rule is still a fair Jacobian.
LONGEST_ANGLE = 0.5
# A guard's slack, as a share of its usual size; and the time, in periods, within which two edges are one.
SLACK, SIMULTANEOUS = 2e-6, 5e-7
# An entry of a row that moves it by less than this share of what another does is only rounding.
NEGLIGIBLE = 1e-9
# The series must hold up to this many times the load that was trained. At heavier ones it is less exact.
HEAVY = 4.0
FEW_POINTS = 3


def _edges(design: Design) -> dict[str, Any] | None:
    """For `commutate`, with time in periods."""
    net = design.net
    if not len(net.inductances):
        return None
    patterns = net.links[:, -(1 << len(net.gates)) :] == np.arange(len(net.links))[:, None]
    return {
        **{name: getattr(net, name) / net.period for name in ("dead_time", "C_node", "on_delay", "off_delay")},
        **{"inductances": net.inductances[:-2] / net.period, "body_drop": BODY_DROP},
        "patterns": np.where(patterns.any(axis=1), patterns.argmax(axis=1), -1),
        "mains": int((1 << np.arange(len(net.gates))) @ (net.gates[:, GROWTH] > 0)),
    }


def _plant(design: Design, readings: Sequence[int]) -> dict[str, Any]:
    """For switching.c."""
    net, ratios, settings = design.net, design.ratios, design.settings[0]
    modes, _, n = net.rows.shape
    states, guards = n - 2, net.links.shape[1] - (1 << len(net.gates))
    numerators, denominators = ratios.numerators.reshape(-1, *net.rows.shape), ratios.denominators
    parts = numerators.copy()
    parts[1:] -= denominators[1:, :, None, None] * numerators[0]
    parts[:, :, :states] *= net.period
    outputs = 2 * n + guards * net.layers + np.array(readings)
    rows = parts[:, :, np.r_[outputs, :states, 2 * n : 2 * n + guards, n : n + states]].swapaxes(0, 1)

    heavier = (
        (HEAVY - 1) / (1 + (HEAVY - 1) * denominators[1, :, None, None]) * parts[1] if settings["tracks_load"] else 0
    )
    matrices = np.stack([parts[0], parts[0] + heavier])[:, :, :states, :states]
    speeds = np.abs(np.linalg.eigvals(matrices)).max(axis=(0, 2)) + 1e-9  # in radians a period
    reach = np.minimum(LONGEST_ANGLE / speeds, 1.0)
    angle = float((speeds * reach).max())
    terms = next((k for k in range(3, MOST_TERMS) if angle ** (k + 1) / math.factorial(k + 1) < TRUNCATION), MOST_TERMS)

    sizes = np.r_[design.prior.sizes[:states], 1.0, settings["supply"]]
    effects = (np.abs(rows) * sizes).max(axis=0)
    matters = effects > NEGLIGIBLE * effects.max(axis=(0, 2), keepdims=True)
    edges = parts[0, :, 2 * n + guards : 2 * n + guards * net.layers].reshape(modes, net.layers - 1, guards, n)
    unguarded = math.ceil(1 / reach.min()) + 2 * len(net.gates) + bool(design.tapped)
    # A ringing mode can turn a diode twice a cycle.
    events = guards * (2 + 4 * len(net.gates) * (net.layers > 1) + math.floor(speeds.max() / math.pi))
    return {
        **{"states": states, "guards": guards, "terms": terms, "periods": int(settings["periods"])},
        **{"rows": rows, "denominators": denominators.T, "reach": reach, "links": np.maximum(net.links, -1)},
        "kinds": np.where(matters[1:].any(axis=0), 2, matters[0].astype(int)),
        "projects": (np.abs(rows[:, 0, -states:] - np.eye(states, n)).max(axis=(1, 2)) > 1e-9).astype(int),
        "plain_pwm": net.gates.tolist() == [[0, 0, 0, 1]],
        "gates": net.gates - np.floor(net.gates[:, :1]) * [1.0, 0, 0, 0],
        "slack": SLACK * np.abs(parts[0, :, 2 * n : 2 * n + guards]) @ sizes,
        "edge_guards": np.concatenate([edges, SLACK * np.abs(edges) @ sizes[:, None]], axis=3) if edges.size else None,
        **{"unguarded": unguarded, "stretches": unguarded + events, "turns": 2 << guards},
        **{"rounds": 1 if terms == 3 else 3, "simultaneous": SIMULTANEOUS, "instants": design.instants},
        **{"softening": net.softening[:states], "synchronous": net.synchronous, "edges": _edges(design)},
        **{"softest": SOFTEST},
        "tapped": [int(n in design.tapped) for n in design.prior.measured] if design.tapped else None,
    }


def _filter(design: Design, readings: Sequence[int], states: int) -> dict[str, Any]:
    """For tracking.c."""
    prior, known = design.prior, states + len(design.tracked)
    return {
        "sizes": np.append(prior.sizes[known:][list(readings)], prior.sizes[:known]),
        "decay": Tracker(design, Counter()).decay,
        "seconds": design.settings["periods"][0] * design.net.period,
        "sensors": np.column_stack([prior.gains, prior.offsets]),
        "tracked": np.column_stack([prior.anchors, *prior.limits, prior.process_noise]),
        **{"steady": prior.steady, "rest": prior.rest, "history": int(design.settings["delay"][0]) + 3},
    }


def _bounds(head: Head, reading: Readout) -> dict[str, Any]:
    """Unless it `follows` the last changes, the residual has a `constant` estimate and bounds."""
    baseline, cones = head.baseline, head.cones
    levels = np.append(baseline.biases - baseline.weights @ baseline.centre, -cones.metric @ cones.centre)
    lower = np.tril_indices(reading.covariances.shape[1])
    covariances = np.array([(C + C.T - np.diag(np.diag(C)))[lower] for C in reading.covariances])
    weights = np.vstack([baseline.weights * (np.abs(baseline.weights).max() > NEGLIGIBLE), cones.metric])
    constant = combine(levels[0], cones.values.max() - cones.epsilon, cones.values.min() + cones.epsilon, cones.blend)
    return cones_values(head) | {
        **{"follows": weights.any(), "weights": np.column_stack([levels, weights]), "constant": constant},
        **{"covariances": covariances, "reading": reading},
    }


def _state(known: int, sensors: int, history: int, targets: int, lags: int) -> list[Field]:
    each = (sensors + 1,)
    return [
        Field("float", "x", "the circuit's states, and then the relative change of each tracked value", (known,)),
        Field("float", "U", "their covariance is U diag(D) U', and this holds U above its diagonal", (known, known)),
        Field("float", "D", "variances", (known,)),
        Field("float", "noise", "each sensor's variance, and last the supply's", each),
        Field("float", "innovation", "its last normalised innovation", each),
        Field("float", "reading", "its last reading", each),
        Field("float", "change", "and the change that led to that", each),
        Field("float", "bend", "and by how much that differed from the one before", each),
        Field("float", "resolution", "its least change so far", each),
        Field(
            "float", "jitter", "the share of the steps in which its bend turned by more than a flicker of that", each
        ),
        Field("float", "duties", "newest first", (history,)),
        Field("float", "moves", "the last changes of the duty and of each estimate", (targets, 2 * lags)),
        Field("float", "last", "and their last values", (targets, 2)),
        Field("float", "mean_duty", "below -1 until there is one"),
        Field("float", "supply", "the last, in V"),
        Field("float", "first", "the first sensor's reading at the start"),
        Field("float", "voltage", "its output, as predicted for the last step"),
        Field("float", "unseen", "steps for which the duty and the supply have been missing"),
        Field("float", "bias", "the running mean of the first sensor's normalised innovation"),
        Field("float", "last_step", "that innovation at the load's last step"),
        Field("float", "load_noise", "the adaptive process noise of the load, as a share of its most"),
        Field("float", "short_nis", "the normalised innovation squared, over a short window"),
        Field("float", "long_nis", "and over a long one"),
        Field("float", "unsettled", "the error that a start or a misfit may have left, rms, as a share"),
        Field("int", "repeats", "steps for which each sensor has not changed", each),
        Field("int", "stuck", "whether it should have", each),
        Field("int", "mode", "of the switches and diodes"),
        Field("int", "discontinuous", "whether the last step was in DCM"),
        Field("int", "steps", "since the reset, as far as that matters"),
        Field("int", "age", "steps since the filter began, as far as that matters"),
        Field("int", "hold_off", "steps for which the estimate is still not trusted"),
        Field("int", "stepping", "steps for which a step of the load is still being sized"),
        Field("int", "joined", "whether the converter was running when the filter began"),
    ]


class CircuitExport:
    """`inputs` are those of an example, and `ranges` those of the targets."""

    def __init__(self, model: Model, physics: Physics, inputs: Array, ranges: Array) -> None:
        self._model, self._physics, self._ranges = model, physics, ranges
        design, u, self._places = physics.design, inputs.take(physics.reads, axis=1), []
        tracked = Tracker(design, Counter())(u)
        for head, reading in zip(parts_of(model).heads, physics.readings, strict=True):
            filtered = Filtered.of(design, int(reading.output), tracked)
            moves = movement(design, u, filtered.estimate, model.lags)
            usual = moves[filtered.trusted & np.isfinite(moves).all(axis=1)]
            self._places.append(affine(usual, head.cones.centre, head.cones.metric))

    def _enough(self, head: Head, scale: float) -> int:
        """Stored points. Only models from before version 4 have several. The margins make most of the bounds, so a few
        do, unless they grow steeply."""
        return FEW_POINTS if head.cones.gamma * np.linalg.norm(head.cones.points.std(axis=0)) < 0.005 * scale else 64

    def layout(self, spare: int, ports: Sequence[Terminal]) -> Layout:
        """With at most `spare` bytes more than one point for each target takes."""
        model, physics, design = self._model, self._physics, self._physics.design
        heads, each = [], spare // len(parts_of(model).heads)
        for head, places, scale in zip(parts_of(model).heads, self._places, self._ranges, strict=True):
            most = 1 + each // (4 * places.shape[1] + 4)
            heads.append(replace(head, cones=fewer_cones(head.cones, places, scale, most, self._enough(head, scale))))
        readings = [*design.prior.measured, *(int(reading.output) for reading in physics.readings)]
        plant, envelope = _plant(design, readings), physics.envelope
        states, tracked, sensors = plant["states"], len(design.tracked), len(design.prior.measured)
        moving, columns, known = len(readings) + states, states + tracked + 2, states + tracked
        values: dict[str, Any] = {
            "plant": plant,
            "filter": _filter(design, readings, states),
            "heads": [_bounds(head, reading) for head, reading in zip(heads, physics.readings, strict=True)],
            "reads": [ports[place] for place in physics.reads],
            "s": {name: design.settings[name][0].item() for name in design.settings.dtype.names or ()},
            "tuning": {name: x for name, x in TUNING._asdict().items() if name not in ("relinearise", "load_slew")},
            "envelope": vars(envelope) | {"limits": np.vstack([envelope.limits, envelope.steepness])},
            **{"k": estimates, "lags": model.lags, "tracked": tracked, "tracked_channels": design.tracked},
            # Beyond this, unrolled loops would cost more flash than their speed is worth.
            "unroll": 8 if columns <= 7 else 1,
        }
        state = _state(known, sensors, values["filter"]["history"], len(heads), model.lags)
        stretch = (
            (moving + states) * states * columns + (2 << tracked) * moving * (states + 2) + plant["terms"] * states**2
        )
        update = moving * known**2 + (moving + tracked) ** 2 * (columns + 2 * sensors) // 2
        bounds = sum(h.cones.points.size + 2 * len(h.cones.points) + 2 * model.lags * 9 + 40 for h in heads)
        operations = plant["periods"] * plant["stretches"] * stretch + update + bounds
        code = 5000 + 1200 * len(heads) + 1500 * sensors + (14 * (stretch + update) if columns <= 7 else 2000)
        code += 1500 * (plant["edges"] is not None) + 1500 * bool(design.tapped)
        stack = 400 + 4 * (3 * moving * (columns + 1) + (moving + tracked + 1) ** 2 + (2 << tracked) * (tracked + 1))
        return Layout("circuit.c", values, state, with_parts(model, heads=heads), code, stack, operations)
