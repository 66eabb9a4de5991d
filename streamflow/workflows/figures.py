"""The figures of `fit`, `train`, `compare` and `sweep`."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.learning import Fit, TrainingReport
from streamflow.learning.report import TargetReport
from streamflow.sinks.figures import figure, legend, log_axis
from streamflow.sinks.panels import COLOURS, ESTIMATE, TRUTH
from streamflow.workflows.trials import Row

SHOWN, MOST_STRETCHES = 1000, 4


def grouped(rows: Sequence[Row], *keys: str) -> dict[Any, list[Row]]:
    """By one key's value, or the tuple of several, in order of appearance."""
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in keys) if len(keys) > 1 else row[keys[0]]].append(row)
    return groups


def column(rows: Sequence[Row], key: str) -> Any:
    return np.array([row[key] for row in rows], float)


def draw_fit(fit: Fit, path: Path) -> None:
    """A column for each of the first stretches; for each channel, measured and simulated above their difference."""
    traces, count = fit.traces[:MOST_STRETCHES], len(fit.residuals)
    with figure(path, max(10, 4.5 * len(traces)), 3.1 * count + 0.8) as drawn:
        grid = drawn.subplots(2 * count, len(traces), sharex="col", squeeze=False, height_ratios=[2, 1] * count)
        for panels, trace in zip(grid.T, traces, strict=True):
            time = 1e3 * trace.time
            for number, residual in enumerate(fit.residuals):
                both, left = panels[2 * number : 2 * number + 2]
                measured, simulated, channel = trace.measured[:, number], trace.simulated[:, number], residual.channel
                entries = {
                    "measured": both.plot(time, measured, color=TRUTH, linewidth=1.6)[0],
                    "simulated": both.plot(time, simulated, color=ESTIMATE, linewidth=0.8)[0],
                }
                left.plot(time, measured - simulated, color=COLOURS[1], linewidth=0.6)
                if trace is traces[0]:
                    both.set_ylabel(channel.label)
                    left.set_ylabel(f"residual [{channel.unit}]" if channel.unit else "residual")
            panels[0].set_title(Path(trace.capture).name, loc="left")
            panels[-1].set_xlabel("time [ms]")
        legend(grid[0, -1], entries)
        drawn.align_ylabels()
        verdict = "explains" if fit.explains else "does not explain"
        drawn.suptitle(f"The fitted {type(fit.circuit).__name__} {verdict} the data")


def _around_largest_error(entry: TargetReport) -> Array:
    """Rows of one capture."""
    worst = int(np.abs(entry.truth - entry.held_out.estimate).argmax())
    own = np.flatnonzero(entry.capture == entry.capture[worst])
    start = max(0, min(worst - own[0] - SHOWN // 2, len(own) - SHOWN))
    return own[start : start + SHOWN]


def _draw_held_out(trace: Any, residual: Any, entry: TargetReport) -> None:
    at, unit = _around_largest_error(entry), entry.target.unit
    time, steps = entry.time[at], np.diff(entry.time[at])
    scale, time_unit = next((pair for pair in ((1.0, "s"), (1e3, "ms")) if pair[0] * np.ptp(time) >= 2), (1e6, "µs"))
    # No line joins rows that thinning or a gap has parted.
    breaks = np.flatnonzero(steps > 1.5 * steps.min(initial=np.inf)) + 1
    time, truth, estimate, lower, upper = (
        np.insert(x, breaks, np.nan) for x in (scale * time, entry.truth[at], *(part[at] for part in entry.held_out))
    )
    band = {"color": ESTIMATE, "alpha": 0.22, "linewidth": 0}
    entries = {
        "truth": trace.plot(time, truth, color=TRUTH, linewidth=1.6)[0],
        "held-out estimate": trace.plot(time, estimate, color=ESTIMATE)[0],
        f"bounds, holding {entry.scores.coverage:.1f} %": trace.fill_between(time, lower, upper, **band),
    }
    trace.set_ylabel(entry.target.label)
    trace.tick_params(labelbottom=False)
    legend(trace, entries)

    residual.sharex(trace)
    residual.fill_between(time, lower - estimate, upper - estimate, **band)
    residual.plot(time, truth - estimate, color=COLOURS[1], linewidth=0.7)
    errors = np.abs(entry.truth - entry.held_out.estimate)
    rms, largest = (f"{size:.3g} {unit}".rstrip() for size in (np.sqrt(np.mean(errors**2)), errors.max()))
    residual.set_title(f"error on all held-out rows: {rms} rms, {largest} at most", loc="right", fontsize=9)
    capture = f" in capture {entry.capture[at[0]] + 1}" if entry.capture.any() else ""
    residual.set_xlabel(f"time{capture}, around the largest error [{time_unit}]")
    residual.set_ylabel(f"residual [{unit}]" if unit else "residual")


def draw_training(report: TrainingReport, path: Path) -> None:
    """For each target: held-out estimates over their residual, the scores, and the inputs that matter."""
    with figure(path, 12, 4.6 * len(report.targets)) as drawn:
        grid = drawn.add_gridspec(
            2 * len(report.targets), 3, width_ratios=[3.2, 1.2, 1], height_ratios=[2, 1] * len(report.targets)
        )
        for row, entry in zip(range(0, grid.nrows, 2), report.targets, strict=True):
            _draw_held_out(drawn.add_subplot(grid[row, 0]), drawn.add_subplot(grid[row + 1, 0]), entry)
            scores, inputs = (drawn.add_subplot(grid[row : row + 2, column]) for column in (1, 2))
            bars = {}
            for shift, name, s, colour in (
                (-0.2, "model", entry.scores, ESTIMATE),
                (
                    0.2,
                    "no circuit" if entry.learned_scores else "linear",
                    entry.learned_scores or entry.linear_scores,
                    TRUTH,
                ),
            ):
                bars[name] = scores.bar(np.arange(3) + shift, [s.rae, s.rrse, s.rwce], 0.4, color=colour)
                scores.bar_label(bars[name], fmt="%.1f", fontsize=7)
            scores.set_xticks(range(3), ["RAE", "RRSE", "RWCE"])
            scores.set_ylabel("held-out error [%]")
            legend(scores, bars)

            inputs.barh(list(entry.importance), [100 * share for share in entry.importance.values()], color=TRUTH)
            inputs.invert_yaxis()
            inputs.set_visible(bool(entry.importance))
            inputs.set_xlabel("share of the estimate [%]")


def draw_comparison(rows: Sequence[Row], path: Path) -> None:
    """Every test run as a dot, and their mean as a bar."""
    measures = {"rae": "RAE [%]", "rrse": "RRSE [%]", "rwce": "RWCE [%]", "microseconds": "time an estimate [µs]"}
    names, data_sets = list(grouped(rows, "estimator")), grouped(rows, "data_set")
    with figure(path, 11, 7) as drawn:
        for axes, (key, label) in zip(drawn.subplots(2, 2).flat, measures.items(), strict=True):
            entries = {}
            for i, (data_set, chosen) in enumerate(data_sets.items()):
                shift, width = 0.8 * ((i + 0.5) / len(data_sets) - 0.5), 0.8 / len(data_sets)
                for name, runs in grouped(chosen, "estimator").items():
                    x, values = names.index(name) + shift, column(runs, key)
                    entries[data_set] = axes.bar(x, values.mean(), width, color=COLOURS[i % len(COLOURS)], alpha=0.55)
                    axes.plot(np.full(len(values), x), values, ".", color=COLOURS[i % len(COLOURS)], markersize=3)
            axes.set_xticks(range(len(names)), names)
            axes.set_ylabel(label)
            axes.grid(False, axis="x")
            legend(axes, entries)


def draw_sweep(rows: Sequence[Row], path: Path) -> None:
    """A column for each N: error and time against the lags, with a line for each PCA dimension."""
    sizes = grouped(rows, "n")
    pcas = sorted(grouped(rows, "pca"), key=lambda pca: pca or np.inf)
    with figure(path, max(6, 3.6 * len(sizes)), 6.5) as drawn:
        grid = drawn.subplots(2, len(sizes), sharex=True, sharey="row", squeeze=False)
        entries = {}
        for (errors, times), size in zip(grid.T, sorted(sizes), strict=True):
            for pca, chosen in grouped(sizes[size], "pca").items():
                by_lags = sorted(grouped(chosen, "lags").items())
                for axes, key in ((errors, "rrse"), (times, "microseconds")):
                    means, colour = (
                        [column(runs, key).mean() for _, runs in by_lags],
                        COLOURS[pcas.index(pca) % len(COLOURS)],
                    )
                    (line,) = axes.plot([lags for lags, _ in by_lags], means, "o-", color=colour)
                entries[f"PCA to {pca}" if pca else "no PCA"] = line
            errors.set_title(f"N = {size:,.0f}")
            times.set_xlabel("lags")
            log_axis(times, "x")
            times.set_xticks(sorted(grouped(rows, "lags")))
        for axes, label in zip(grid[:, 0], ("RRSE [%]", "time an estimate [µs]"), strict=True):
            axes.set_ylabel(label)
            axes.set_ylim(bottom=0)
        drawn.legend(entries.values(), entries, loc="outside upper center", ncols=6)
