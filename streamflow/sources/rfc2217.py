"""pyserial's RFC 2217 client, made to keep up."""

from queue import SimpleQueue
from typing import Any

import serial
import serial.rfc2217


class Rfc2217(serial.rfc2217.Serial):
    """pyserial's own `read` gives one byte a call if it may not wait, and none of those it holds once the link is down.

    It also passes each byte through a `queue.Queue`, whose locks cost more than all else; this class puts a
    `SimpleQueue` in its place.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, SimpleQueue() if name == "_read_buffer" else value)

    def read(self, size: int = 1) -> bytes:
        state = vars(self)
        queue, alive = state["_read_buffer"], state["_thread"].is_alive()
        data = b"".join(filter(None, [queue.get() for _ in range(min(size, queue.qsize()))]))
        if not (data or alive):
            raise serial.SerialException("the connection was closed")
        return data
