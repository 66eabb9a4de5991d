"""streamflow serial"""

from typing import Annotated

import typer

from streamflow.cli.console import conclude, run_graph, say
from streamflow.cli.options import Choice, items, number_option, text_option
from streamflow.cli.outputs import Outputs
from streamflow.cli.reading import Probes


def serial(
    port: Annotated[str, typer.Argument(help="Such as COM5 or /dev/ttyUSB0, or a pyserial URL.")],
    *,
    channels: Annotated[str, text_option("The names of a frame's values, in order.", "A,B,...")],
    rate: Annotated[float, number_option("Frames a second.", "RATE")],
    baud: Annotated[int, typer.Option(help="Bits a second.")] = 115_200,
    framing: Annotated[Choice, text_option("fixed, lines or cobs.", "NAME")] = "fixed",
    header: Annotated[str | None, text_option("Bytes before each fixed frame, as in S or 0xAA55.", "BYTES")] = None,
    terminator: Annotated[str | None, text_option("Bytes after each fixed frame.", "BYTES")] = None,
    dtype: Annotated[str, text_option("float32, [u]int8/16/32 or iqN: one, or one a channel.", "TYPE,...")] = "float32",
    counter: Annotated[
        Choice | None, text_option("A counter before the values: uint8, uint16 or uint32.", "TYPE")
    ] = None,
    crc: Annotated[Choice | None, text_option("crc8, crc16, crc16-xmodem, crc16-modbus or crc32.", "NAME")] = None,
    byte_order: Annotated[Choice, text_option("little or big.", "ORDER")] = "little",
    word_order: Annotated[Choice | None, text_option("Of 16-bit words, if not as the bytes.", "ORDER")] = None,
    seconds: Annotated[float | None, number_option("Stop after this much data.", "TIME")] = None,
    time: Annotated[str | None, text_option("Which of --channels is the board's own time stamp.", "NAME")] = None,
    time_unit: Annotated[Choice | None, text_option("That stamp's unit: s, ms, us or ns.", "UNIT")] = None,
    probes: Probes,
    outputs: Outputs,
) -> None:
    """Read a board's serial stream, and estimate, record, publish and show it until Ctrl-C."""
    from streamflow.sources import Serial
    from streamflow.sources.port import without_password

    dtypes = items(dtype)
    source = Serial(
        port,
        channels=items(channels),
        rate=rate,
        baud=baud,
        framing=framing,
        dtype=dtypes[0] if len(dtypes) == 1 else dtypes,
        header=header,
        terminator=terminator,
        counter=counter,
        crc=crc,
        byte_order=byte_order,
        word_order=word_order,
        seconds=seconds,
        time=time,
        time_unit=time_unit,
        **probes.settings(),
    )
    graph, scores = outputs.graph(source)  # first, as opening a port resets many a board
    source.open()
    say(f"listening on {without_password(port)}; Ctrl-C stops")
    conclude(run_graph(graph, "Listening"), [score.summary() for score in scores], endless=True)
