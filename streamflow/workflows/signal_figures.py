"""The figures of `identify` and `quality`."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from streamflow.arrays import Array
from streamflow.sinks.figures import figure, legend, log_axis
from streamflow.sinks.panels import ESTIMATE, TRUTH
from streamflow.workflows.identifying import TransferFunction

# A measured point is drawn where the input explains this share of the output.
COHERENT = 0.8


def _measured_response(time: Array, u: Array, y: Array) -> tuple[Array, Array]:
    """By Welch's method, which owes nothing to the model."""
    from scipy.signal import csd

    step = float(np.median(np.diff(time)))
    (frequency, uu), (_, uy), (_, yy) = (csd(a, b, 1 / step, nperseg=len(u) // 6) for a, b in ((u, u), (u, y), (y, y)))
    clear = (np.abs(uy) ** 2 > COHERENT * np.abs(uu * yy)) & (np.abs(uu) > 1e-4 * np.abs(uu).max())
    clear[:2] = False
    # A row's input led up to it, and so acted half a row earlier on average.
    return frequency[clear], uy[clear] / uu[clear] * np.exp(-1j * np.pi * frequency[clear] * step)


def draw_bode(found: TransferFunction, path: Path) -> None:
    time, u, y, simulated = found._samples.T
    frequency = np.geomspace(min(1 / np.ptp(time), found.resonance / 10), 0.5 / np.median(np.diff(time)), 600)
    if np.isnan(found.gain):  # the shape alone is known
        found = replace(found, numerator=np.ones(1))
    (at, measured), response = _measured_response(time, u * np.isfinite(found.gain), y), found(frequency)
    degrees = np.degrees(np.unwrap(np.angle(response)))
    with figure(path, 12, 5.5) as drawn:
        axes = drawn.subplot_mosaic([["gain", "output"], ["phase", "input"]])
        gain, phase, output, drive = (axes[name] for name in ("gain", "phase", "output", "input"))
        entries = {
            "measured": gain.plot(at, 20 * np.log10(np.abs(measured)), ".", color=TRUTH, markersize=3)[0],
            "model": gain.plot(frequency, 20 * np.log10(np.abs(response)), color=ESTIMATE, linewidth=1.4)[0],
        }
        beside = np.interp(at, frequency, degrees) + np.degrees(np.angle(measured / found(at)))
        phase.plot(at, beside, ".", color=TRUTH, markersize=3)
        phase.plot(frequency, degrees, color=ESTIMATE, linewidth=1.4)
        for panel in (gain, phase):
            log_axis(panel, "x")
            panel.axvline(found.resonance, color=TRUTH, linewidth=0.6, linestyle=":")
        gain.set_ylabel("gain [dB]" if np.isfinite(found.gain) else "the poles alone [dB]")
        phase.set(xlabel="frequency [Hz]", ylabel="phase [°]")
        legend(gain, entries)

        output.plot(time, y, color=TRUTH, linewidth=1.4)
        output.plot(time, simulated, color=ESTIMATE, linewidth=0.8)
        output.set_ylabel(found.output.label)
        drive.plot(time, u, color=TRUTH, linewidth=0.7)
        drive.set(xlabel="time [s]", ylabel=found.input.label)
        ringing = "" if np.isnan(found.damping) else f", damping {found.damping:.3g}"
        drawn.suptitle(
            f"{found.input.name} to {found.output.name}: {found.resonance:.4g} Hz{ringing}, gain {found.gain:.4g}"
        )


def draw_harmonics(harmonics: Array, limits: Array | None, label: str, path: Path) -> None:
    orders = np.arange(1, len(harmonics) + 1)
    with figure(path, 10, 4.2) as drawn:
        axes = drawn.subplots()
        over = np.zeros(len(orders), bool) if limits is None else harmonics > limits
        entries = {"measured": axes.bar(orders[~over], harmonics[~over], color=TRUTH)}
        if over.any():
            entries["over its limit"] = axes.bar(orders[over], harmonics[over], color=ESTIMATE)
        if limits is not None:
            (entries["class D limit"],) = axes.plot(
                orders, np.where(np.isinf(limits), np.nan, limits), "k_", markersize=13
            )
        log_axis(axes, "y")
        axes.set(xlabel="order", ylabel=label, xticks=orders[::2], ylim=(1e-4 * np.nanmax(harmonics), None))
        axes.set_title("Each harmonic in its worst window, rms", loc="left")
        legend(axes, entries)
