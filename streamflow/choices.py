"""The settings that are one of a few words, where several modules take the same ones."""

from typing import Literal

Backend = Literal["auto", "cpu", "gpu"]
Method = Literal["auto", "paper", "network", "linear"]
Framing = Literal["fixed", "lines", "cobs"]
CounterType = Literal["uint8", "uint16", "uint32"]
CrcName = Literal["crc8", "crc16", "crc16-xmodem", "crc16-modbus", "crc32"]
ByteOrder = Literal["little", "big"]
