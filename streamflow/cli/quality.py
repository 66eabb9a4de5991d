"""streamflow quality"""

from typing import Annotated

import numpy as np

from streamflow.cli.console import print_table, say, tell
from streamflow.cli.options import FileRate, PlotFile, check_outputs, number_option, text_option
from streamflow.cli.reading import Captures, Reading
from streamflow.engine import Block, Channel, StreamflowError
from streamflow.engine.operator import run_whole

FIGURES = {
    "frequency": "frequency",
    "v_rms": "voltage, rms",
    "v_thd": "voltage THD",
    "i_rms": "current, rms",
    "thd": "current THD",
    "power": "power",
    "power_factor": "power factor",
    "displacement": "current leads by",
}
# IEC 61000-3-2 applies class D between these powers, in W.
CLASS_D = 75, 600


def _print_figures(rows: Block) -> None:
    lines = [
        [title, *(f"{pick(rows[name]):.5g}" for pick in (np.mean, np.min, np.max)), rows.schema[name].unit]
        for name, title in FIGURES.items()
        if name in rows
    ]
    print_table([f"{len(rows)} window(s) of {rows['cycles'].max():.0f} cycles", "mean", "least", "most", ""], lines)


def _print_harmonics(harmonics: np.ndarray, limits: np.ndarray | None, unit: str) -> None:
    columns = {"order": np.arange(1, len(harmonics) + 1), Channel("worst rms", unit).label: harmonics}
    columns["% of the first"] = 100 * harmonics / harmonics[0]
    if limits is not None:
        columns |= {"class D limit": limits, "% of it": np.where(np.isinf(limits), np.inf, 100 * harmonics / limits)}
    tell("")
    print_table(
        list(columns),
        [[f"{x:.4g}".replace("inf", "-") for x in row] for row in zip(*columns.values(), strict=True)],
        left=0,
    )


def _under_load(rows: Block) -> Block:
    """The limits go with the power, so an idle stretch would be held against limits of nothing."""
    loaded = rows[np.abs(rows["power"]) >= np.abs(rows["power"]).max() / 2]
    if len(loaded) < len(rows):
        say(f"note: {len(rows) - len(loaded)} window(s) with under half of the largest power are left out")
    if loaded["power"].mean() < 0:
        say("note: the power is negative: unless this is a source, a probe is reversed")
    return loaded


def _verdict(harmonics: np.ndarray, limits: np.ndarray, power: float) -> str:
    orders = ", ".join(map(str, np.flatnonzero(harmonics > limits) + 1))
    found = f"over the limit at order {orders}" if orders else "every order is within its limit"
    if np.isnan(harmonics[np.isfinite(limits)]).any() and not orders:
        found = "not every order could be measured at this rate"
    applies = (
        "" if CLASS_D[0] < abs(power) <= CLASS_D[1] else f", though it applies from {CLASS_D[0]} to {CLASS_D[1]} W only"
    )
    return f"class D at {abs(power):.4g} W{applies}: {found}. This is a comparison, and no compliance test"


def quality(
    files: Captures,
    *,
    voltage: Annotated[str, text_option("The line voltage's channel, in V.", "NAME")],
    current: Annotated[str | None, text_option("The line current's channel, in A.", "NAME")] = None,
    frequency: Annotated[float | None, number_option("The nominal one (default: any from 40 to 70 Hz).", "HZ")] = None,
    plot: PlotFile = None,
    rate: FileRate = None,
    reading: Reading,
) -> None:
    """Measure the line's frequency, power factor and THD, and the current's harmonics against their class D limits.

    Several files are the channels of one capture.
    """
    from streamflow.captures import blocks_of
    from streamflow.operators import PowerQuality
    from streamflow.sinks.figures import figure_format
    from streamflow.workflows.signal_figures import draw_harmonics

    source, meter = reading.open(files, rate), PowerQuality(voltage, current, frequency=frequency)
    source.schema.require(voltage, *[current] if current else [])
    if plot:
        figure_format(plot)
    check_outputs([plot], source.files)
    every = run_whole(meter, source.schema, blocks_of(source))
    for note in source.notes:
        say(f"note: {note}")
    rows = every[np.isfinite(every["power_factor" if current else "frequency"] * every["frequency"])]
    if not rows:
        band = "40 to 70 Hz (--frequency gives another)" if frequency is None else f"about {frequency:g} Hz"
        raise StreamflowError(
            f"no whole cycle has a line of {band} in {voltage}" + f", and a current in {current}" * bool(current)
        )
    if len(rows) < len(every):
        say(f"note: {len(every) - len(rows)} window(s) with no line, no current or a NaN are left out")
    if current:
        rows = _under_load(rows)
    _print_figures(rows)

    name = "harmonics" if current else "v_harmonics"
    harmonics, unit, limits = rows[name].max(axis=0), rows.schema[name].unit, None
    if current and source.schema[voltage].unit in ("V", "") and unit in ("A", ""):
        each = np.array([meter.class_d_limits(power) for power in rows["power"]])
        worst = np.where(np.isinf(each), rows[name], rows[name] / each).argmax(axis=0), np.arange(len(harmonics))
        harmonics, limits = rows[name][worst], each[worst]
    _print_harmonics(harmonics, limits, unit)
    if limits is not None:
        tell(_verdict(harmonics, limits, float(rows["power"].mean())))
    elif current:
        say("note: the limits need the channels in V and A: give the probes' factors with --scale and --unit")
    if plot:
        draw_harmonics(harmonics, limits, Channel(current or voltage, unit).label, plot)
        tell(f"wrote {plot}")
