"""streamflow simulate"""

from pathlib import Path
from typing import Annotated, Any

import typer

from streamflow.cli.circuits import CIRCUIT, Changes, chosen_circuit
from streamflow.cli.console import conclude, run_graph, tell
from streamflow.cli.options import Seed, Speed, TracesFile, flag, items, number, number_option, pairs, text_option
from streamflow.engine import Graph
from streamflow.engine.checks import integer


def _waveform(text: str | None, seconds: float, seed: int) -> Any:
    from streamflow.sources import Aprbs, Chirp, Prbs, Steps

    if text is None or ":" not in text:
        return text and number(text)
    kind, _, rest = text.partition(":")
    if kind == "steps" and (parts := items(rest)):
        return Steps(number(parts[0]), {number(t): v for t, v in pairs("steps", parts[1:], number).items()})
    match kind, [number(item) for item in items(rest)]:
        case "aprbs", [low, high, least, most]:
            return Aprbs(low, high, (least, most), seed)
        case "prbs", [centre, amplitude, bit_time]:
            return Prbs(centre, amplitude, bit_time)
        case "chirp", [centre, amplitude, f0, f1]:
            return Chirp(centre, amplitude, f0, f1, seconds)
    raise typer.BadParameter(f"{text!r} is not a waveform.")


def simulate(
    context: typer.Context,
    circuit: Annotated[str, typer.Argument(help=CIRCUIT)],
    *,
    seconds: Annotated[
        float | None, number_option("How long (default: 2, a netlist's own, or 600 with --serial).", "TIME")
    ] = None,
    seed: Seed = 0,
    out: Annotated[Path | None, text_option("A .parquet, .csv, .mat or .arrow file to record to.", "FILE")] = None,
    plot: TracesFile = None,
    rate: Annotated[float | None, number_option("Samples a second (default: 1M, or 5k with --serial).", "RATE")] = None,
    duty: Annotated[str, text_option("The duty. A netlist has its own.", "WAVEFORM")] = "aprbs:0.1,0.6,5ms,10ms",
    v_in: Annotated[str | None, text_option("The supply, in V.", "WAVEFORM")] = None,
    load: Annotated[str | None, text_option("The load, in ohm.", "WAVEFORM")] = None,
    components: Changes = None,
    voltage_noise: Annotated[float, number_option("Sensor noise, rms.", "VOLTS")] = 0.05,
    current_noise: Annotated[float, number_option("Sensor noise, rms.", "AMPERES")] = 0.01,
    adc: Annotated[
        list[str] | None, text_option("Quantise a channel, as in v_out=12:0:40.", "NAME=BITS:LOW:HIGH")
    ] = None,
    speed: Speed = None,
    serial: Annotated[bool, flag("--serial", "Play a board on a pseudo-terminal, in real time.")] = False,
    framing: Annotated[str, text_option("The board's framing: cobs, fixed or lines.", "NAME")] = "cobs",
) -> None:
    """Simulate a switched converter.

    \b
    A WAVEFORM is a number, or one of
      steps:FIRST,TIME=VALUE,...
      aprbs:LOW,HIGH,LEAST_DWELL,MOST_DWELL
      prbs:CENTRE,AMPLITUDE,BIT_TIME
      chirp:CENTRE,AMPLITUDE,FROM_HZ,TO_HZ
    """
    from streamflow.circuits import Sensor
    from streamflow.circuits.spice.netlist import Netlist
    from streamflow.operators import Resample, Select
    from streamflow.sinks import Plot
    from streamflow.sinks.board import Board
    from streamflow.sinks.record import recorder
    from streamflow.sources import Simulate

    if not (out or plot or serial):
        raise typer.BadParameter("say where the samples go: --out, --plot or --serial.")
    plant, noise = chosen_circuit(circuit, components), {"V": voltage_noise, "A": current_noise}
    sensors = {"v_in": Sensor(voltage_noise)} | {
        channel.name: Sensor(noise.get(channel.unit, 0.0)) for channel in plant.outputs
    }
    for name, parts in pairs("--adc", adc, lambda text: [number(part) for part in text.split(":")]).items():
        if len(parts) != 3 or not parts[0].is_integer():
            raise typer.BadParameter("--adc takes NAME=BITS:LOW:HIGH.")
        sensors[name] = Sensor(sensors.get(name, Sensor()).noise, int(parts[0]), (parts[1], parts[2]))
    usual_seconds, usual_rate, own_duty = 2.0, 1e6, False
    if isinstance(plant, Netlist):
        usual_seconds, usual_rate = plant.stage.seconds or 2000 / plant.frequency, max(1e6, 20 * plant.frequency)
        own_duty = getattr(context.get_parameter_source("duty"), "name", "") == "DEFAULT"
    seconds = (600 if serial else usual_seconds) if seconds is None else seconds
    rate = (5e3 if serial else usual_rate) if rate is None else rate
    source = Simulate(
        plant,
        seconds=seconds,
        duty=_waveform(None if own_duty else duty, seconds, integer("seed", seed, 0)),
        v_in=_waveform(v_in, seconds, seed + 10**6),
        load=_waveform(load, seconds, seed + 2 * 10**6),
        rate=usual_rate if serial else rate,
        sensors=sensors,
        seed=seed,
        speed=1 if serial and speed is None else speed,
    )
    graph = Graph()
    stream = graph.source(source)
    if serial:
        channels = ["duty", "v_out", "v_in", plant.outputs[0].name]
        stream = stream | Select(*channels) | Resample(rate, average=1 / plant.frequency)
        stream.to(board := Board(framing))
        command = f"streamflow serial {board.port} --framing {framing} --channels {','.join(channels)} --rate {rate:g}"
        tell(f"A board is sending on {board.port}. Listen to it with:\n  {command} --live")
    stream.to(*([recorder(out, journal=serial)] if out else []), *([Plot(plot)] if plot else []))
    conclude(run_graph(graph, "Simulating"), endless=serial)
