"""The board's end of a pseudo-terminal."""

import os
import sys
from unittest import SkipTest


class Pty:
    def __init__(self):
        if sys.platform == "win32":
            raise SkipTest("Windows has no pseudo-terminals")
        import tty

        self.master, self._slave = os.openpty()
        tty.setraw(self._slave)
        self.port = os.ttyname(self._slave)

    def send(self, frames):
        rest = memoryview(b"".join(frames))
        while rest:
            rest = rest[os.write(self.master, rest) :]

    def close(self):
        os.close(self.master)
        os.close(self._slave)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()
