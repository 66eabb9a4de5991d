"""The figures of `fit`, `train`, `compare` and `sweep`."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.learning import Fit, TrainingReport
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


def draw_training(report: TrainingReport, path: Path) -> None:
    with figure(path, 12, 3.4 * len(report.targets)) as drawn:
        rows = drawn.subplots(len(report.targets), 3, squeeze=False, width_ratios=[3.2, 1.2, 1])
        for (trace, scores, inputs), entry in zip(rows, report.targets, strict=True):
            held, truth = entry._held_out, entry._truth
            start = max(0, min(int(np.abs(truth - held.estimate).argmax()) - SHOWN // 2, len(truth) - SHOWN))
            at = np.arange(start, min(start + SHOWN, len(truth)))
            entries = {
                "truth": trace.plot(at, truth[at], color=TRUTH, linewidth=1.6)[0],
                "held-out estimate": trace.plot(at, held.estimate[at], color=ESTIMATE)[0],
                f"bounds, holding {entry.scores.coverage:.1f} %": trace.fill_between(
                    at, held.lower[at], held.upper[at], color=ESTIMATE, alpha=0.22, linewidth=0
                ),
            }
            trace.set(xlabel="regressors around the largest error", ylabel=entry.target.label)
            legend(trace, entries)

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
