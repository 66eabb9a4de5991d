"""A learned model, laid out for C."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.export.layout import Layout, cones_values
from streamflow.export.linear import BLOCK, LinearMap, cheapest
from streamflow.export.points import Familiar, fewer_cones
from streamflow.export.text import Field, Terminal
from streamflow.kernels.learned.estimates import LEAST_SHARE
from streamflow.kernels.learned.network import HALF_FADED
from streamflow.kernels.learned.regression import affine
from streamflow.kernels.learned.trust import CLIP, HEAD_START
from streamflow.learning import Model
from streamflow.learning.baseline import Baseline
from streamflow.learning.memory import Recall, owners
from streamflow.learning.model import parts_of, with_parts
from streamflow.learning.parts import Head
from streamflow.learning.support import Support

# A map of lower rank may move the estimate by this share of the target's range, on all but the share RARELY of rows;
# and a watched input's prediction by this share of its usual error, rms.
MOVED, RARELY, MISPREDICTED = 0.004, 0.005, 0.3
# Of the flash that is left for points, the familiar places may take this share.
FAMILIAR_SHARE = 0.3
# Where the points only bound the estimate, they may take this share of the baseline's arithmetic, or be this many.
BOUNDS_SHARE, FEWEST_POINTS = 0.3, 128


def _variations(inputs: Array) -> list[Array]:
    """The example, and the same as another day might give it: noisier, and with other gains and offsets."""
    random, mean, spread = np.random.default_rng(0), np.nanmean(inputs, axis=0), np.nanstd(inputs, axis=0)
    varied = [inputs]
    for piece in np.array_split(inputs, max(1, min(8, len(inputs) // 500))):
        gains, offsets = 1 + 0.1 * random.normal(size=len(mean)), 0.01 * np.abs(mean) * random.normal(size=len(mean))
        varied.append(mean + gains * (piece - mean) + offsets + 0.01 * spread * random.normal(size=piece.shape))
    return varied


def _stacked(axes: Array, centre: Array, baselines: Sequence[Baseline], origin: Array, owners: Array) -> LinearMap:
    """One map of p - origin to axes @ (p - centre), and then to each baseline's sums."""
    levels = [axes @ (origin - centre), *(b.biases + b.weights @ (origin - b.centre) for b in baselines)]
    return LinearMap.of(
        np.vstack([axes, *(b.weights for b in baselines)]), np.concatenate(levels), owners[: len(origin)]
    )


def _unstacked(stack: LinearMap, axes: int, baselines: Sequence[Baseline], origin: Array) -> list[Baseline]:
    """The baselines that `stack` gives, after its first `axes` rows."""
    starts = np.cumsum([axes, *(len(b.weights) for b in baselines)])
    return [
        replace(
            b, centre=origin, weights=np.ascontiguousarray(stack.matrix[start:stop]), biases=stack.levels[start:stop]
        )
        for b, start, stop in zip(baselines, starts, starts[1:], strict=False)
    ]


def _importance(baseline: Baseline) -> Array:
    """How far the output moves with each sum. A unit of little weight still decides when the network fades."""
    weights = np.abs(baseline.outer)
    return np.append(1.0, np.maximum(weights, 0.3 * weights.mean() + 1e-12) if len(weights) else [])


class LearnedExport:
    """Lowers the ranks once, judging by the example's `inputs`; `layout` then fits the points to a budget."""

    def __init__(self, model: Model, support: Support, inputs: Array, ranges: Array) -> None:
        self._model, self._support, self._ranges = model, support, ranges
        self._depth = len(memory.poles) if (memory := parts_of(model).memory) else 0
        self._centres = np.float32(support.centre[:: model.lags]).astype(float)
        self._owners = owners(len(self._centres), model.lags, self._depth)
        self._origin = self._centres[self._owners]
        made = [Recall(len(self._centres), model.lags, memory)(x) for x in _variations(inputs)]
        self._own, self._rows = (x[np.isfinite(x).all(axis=1)] for x in (made[0], np.vstack(made)))
        self._maps = [self._head_map(head, scale) for head, scale in zip(parts_of(model).heads, ranges, strict=True)]
        self._monitor = self._monitor_map()

    def _head_map(self, head: Head, scale: float) -> LinearMap:
        cones, x, axes = head.cones, self._rows - self._origin, len(head.cones.metric)
        exact, wanted = (
            _stacked(cones.metric, cones.centre, [head.baseline], self._origin, self._owners),
            head.baseline(self._rows),
        )

        def will_do(tried: LinearMap) -> bool:
            moved = np.abs(_unstacked(tried, axes, [head.baseline], self._origin)[0](self._rows) - wanted)
            moved += cones.gamma * np.linalg.norm(x @ (tried.matrix - exact.matrix)[:axes].T, axis=1)
            return bool(np.quantile(moved, 1 - RARELY) <= MOVED * scale)

        return cheapest(exact, x, np.append(np.full(axes, cones.gamma + 1e-12), _importance(head.baseline)), will_do)

    def _monitor_map(self) -> LinearMap:
        support, axes = self._support, len(self._support.axes)
        origin, windows = self._origin[: len(support.low)], np.ascontiguousarray(self._own[:, : len(support.low)])
        exact, x = (
            _stacked(support.axes, support.centre, support.predictors, origin, self._owners),
            self._rows[:, : len(origin)] - origin,
        )
        wanted = [predictor(windows) for predictor in support.predictors]

        def will_do(tried: LinearMap) -> bool:
            pairs = zip(_unstacked(tried, axes, support.predictors, origin), wanted, strict=True)
            errors = np.array([np.sqrt(np.mean((predictor(windows) - right) ** 2)) for predictor, right in pairs])
            moved = np.linalg.norm(x @ (tried.matrix - exact.matrix)[:axes].T, axis=1).max()
            return bool((errors <= MISPREDICTED * support.usual).all() and moved <= 0.1 * support.radius)

        each = [_importance(p) / usual for p, usual in zip(support.predictors, support.usual, strict=True)]
        return cheapest(exact, x, np.concatenate([np.full(axes, 10 / support.radius), *each]), will_do)

    def _monitor_values(self, familiar: Familiar, ports: Sequence[Terminal]) -> dict[str, Any]:
        support, levels, watched, first = self._support, self._monitor.levels.copy(), [], len(self._support.axes)
        for number, (column, predictor) in enumerate(zip(support.watched, support.predictors, strict=True)):
            port = ports[column // self._model.lags]
            watched.append({"number": number, "port": port, "predictor": predictor, "first": first})
            levels[first] -= self._origin[column]  # the C predicts the difference from the centre
            first += len(predictor.weights)
        return {
            "map": replace(self._monitor, levels=levels),
            "points": familiar.points,
            "radius": familiar.radius,
            "stride": 1 << len(familiar.points).bit_length() - 1,
            "watched": watched,
            "networks": any(len(predictor.outer) for predictor in support.predictors),
            "limits": np.column_stack([support.usual, *support.limits]),
            **{"quick": support.memory, "slow": support.slow_memory, "widening": support.widening},
        }

    def layout(self, spare: int, ports: Sequence[Terminal]) -> Layout:
        """With at most `spare` bytes more than one point of each kind takes."""
        model, support, origin = self._model, self._support, self._origin
        size = 4 * support.points.shape[1]
        familiar = Familiar(support.points, support.radius).thinned(1 + int(FAMILIAR_SHARE * spare) // size)
        each, heads = (spare - size * (len(familiar.points) - 1)) // len(parts_of(model).heads), []
        for head, stack, scale in zip(parts_of(model).heads, self._maps, self._ranges, strict=True):
            places = affine(self._own, head.cones.centre, head.cones.metric)
            most, spare_time = 1 + each // (4 * places.shape[1] + 4), BOUNDS_SHARE * stack.products
            cones = fewer_cones(
                head.cones, places, scale, most, max(FEWEST_POINTS, int(spare_time / (places.shape[1] + 5)))
            )
            heads.append(Head(head.target, _unstacked(stack, places.shape[1], [head.baseline], origin)[0], cones))
        predictors = _unstacked(self._monitor, len(support.axes), support.predictors, origin[: len(support.low)])
        thinner = replace(support, points=familiar.points, radius=familiar.radius, predictors=predictors)

        maps, units = (
            [*self._maps, self._monitor],
            sum(len(b.outer) for b in (*predictors, *(h.baseline for h in heads))),
        )
        values = {
            **{"lags": model.lags, "depth": self._depth, "memory": model.memory, "block": BLOCK},
            **{"clip": CLIP, "head_start": HEAD_START, "half_faded": HALF_FADED, "least_share": LEAST_SHARE},
            "unroll": 8,
            "centres": self._centres,
            "ranges": np.column_stack([support.low, support.high])[:: model.lags] - self._centres[:, None],
            "networks": units > 0,
            "monitor": self._monitor_values(familiar, ports),
            "heads": [
                cones_values(h) | {"map": m, "baseline": h.baseline} for h, m in zip(heads, self._maps, strict=True)
            ],
        }
        if memory := parts_of(model).memory:
            before = np.column_stack([memory.usual - self._centres, memory.carry, memory.calm**2])
            values |= {"poles": memory.poles, "before": before}
        width = model.lags + self._depth
        state = [
            Field(
                "float",
                "regressor",
                "each input's window, newest first, and then its memory",
                (len(ports), width + -width % 4),
            ),
            Field("long", "unbroken", "samples since the last that was missing"),
            Field("int", "in_range", "samples since the last that was out of range"),
        ]
        if predictors:
            state += [
                Field("float", "shift", "the quick and the slow mean of each prediction's error", (len(predictors), 2)),
                Field("float", "size", "and of its size", (len(predictors), 2)),
                Field("float", "seen", "samples in the slow means"),
            ]
        operations = sum(m.products for m in maps) + 6 * units + 2 * len(origin) + size // 4 * familiar.most_visited
        operations += sum(h.cones.points.size + 2 * len(h.cones.points) for h in heads)
        code, stack_bytes = (
            3600 + 1500 * len(heads) + 600 * len(predictors),
            200 + 4 * sum(m.rows + m.rank for m in maps),
        )
        return Layout(
            "learned.c", values, state, with_parts(model, heads=heads, basis=thinner), code, stack_bytes, operations
        )
