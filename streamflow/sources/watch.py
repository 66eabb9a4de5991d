"""What a serial source says about its stream: silence, bytes that make no frames, and a clock that is off."""

import logging
from collections import Counter
from collections.abc import Sequence

from streamflow.engine import StreamflowError
from streamflow.engine.report import NOTE
from streamflow.wire.receiver import Chunk, Receiver

log = logging.getLogger("streamflow")

# Seconds without a frame after which something is said.
PATIENCE = 3.0


class Watch:
    """Times are in seconds, on the clock of the pieces."""

    def __init__(self, url: str, counts: Counter[str], rate: float, receiver: Receiver, now: float) -> None:
        self._url, self._counts, self._rate, self._receiver = url, counts, rate, receiver
        self._since, self._recent, self._frames, self._said = now, b"", 0, set[str]()

    def see(self, pieces: Sequence[Chunk], now: float) -> None:
        """Call this once the receiver has had `pieces`."""
        if self._receiver.frames > self._frames:
            self._since, self._recent, self._frames = now, b"", self._receiver.frames
            self._said -= {"silent", "garbled"}
            for topic, remark in self._remarks().items():
                self._say(topic, remark)
            return
        if pieces and not self._recent:
            self._since = now
        self._recent = (self._recent + b"".join(piece.data for piece in pieces))[-48:]
        if now - self._since < PATIENCE + 8 / self._rate:
            return
        if not self._recent:
            return self._say("silent", f"no bytes from {self._url}: is the board sending, and the baud rate right?")
        if self._receiver.decoder.ambiguous and not self._frames:
            raise StreamflowError(self._remarks()["ambiguous"])
        text = all(32 <= byte < 127 or byte in b"\r\n\t" for byte in self._recent)
        message = (
            f"bytes come from {self._url} but form no {self._receiver.decoder.wanted}: check the baud rate, framing, "
            "channels and dtype. "
            f"The last were {repr(self._recent.decode()) if text else self._recent[-24:].hex(' ')}"
        )
        booting = text and self._counts["messages between rows"] and self._counts["damaged frames"] < 3
        if not self._frames and not booting:
            raise StreamflowError(message)
        self._say("garbled", message)

    def close(self) -> None:
        """Leave what still holds as notes in the report."""
        self._counts.update(NOTE + remark for remark in self._remarks().values())

    def _remarks(self) -> dict[str, str]:
        remarks, stamps, given = {}, self._receiver.stamps, self._rate
        if self._receiver.decoder.ambiguous:
            remarks["ambiguous"] = (
                f"the framing of {self._url} is ambiguous: {self._receiver.decoder.wanted} fit at more than one "
                "offset, because a steady value looks like the markers. Start listening before the board sends, make "
                "that value change, or have the board send a counter or a CRC"
            )
        if rate := self._receiver.clock.pace.wrong_rate:
            off = f"{abs(rate / given - 1) * 100:.3g} % {'fast' if rate > given else 'slow'}"
            remarks["clock"] = f"the board's clock is {off}, so its times drift from this computer's" + (
                "" if stamps else f": frames come at about {rate:.6g} a second, not {given:g}. Give that as the rate"
            )
        if stamps and (rate := stamps.wrong_rate):
            remarks["stamps"] = (
                f"by the board's own clock, frames come at about {rate:.6g} a second, not {given:g}. "
                "Give that as the rate, or check the time unit"
            )
        return remarks

    def _say(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            log.warning("%s", message)
