"""aiomqtt's client, with what an MQTT 5 broker says: its limits, and why it refuses a message.

aiomqtt 2 drops both in its callbacks, so this is the one place that reaches into it.
"""

import asyncio
import contextlib
import socket
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import aiomqtt
from paho.mqtt.client import MQTTMessage
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

LARGEST_PACKET = 1 << 28  # the protocol's own limit
NEVER_EXPIRES = 0xFFFFFFFF


class Refused(Exception):
    """The broker answered a message with a failure, which is this error's text."""


@lru_cache(maxsize=8)
def _naming(run: str) -> Properties:
    """Making and packing these takes paho longer than all the rest of a message, so each is done once."""
    properties = Properties(PacketTypes.PUBLISH)
    properties.UserProperty = ("run", run)
    packed = properties.pack()
    vars(properties)["pack"] = lambda: packed
    return properties


class Client(aiomqtt.Client):
    """Speaks MQTT 5 with `version5`, else 3.1.1. With `persistent`, the broker keeps the session while we are away.

    `receive` is called with each message before it is acknowledged, so that closing loses none.
    """

    def __init__(
        self,
        host: str,
        port: int,
        *,
        version5: bool,
        persistent: bool = False,
        receive: Callable[[MQTTMessage], None] = lambda message: None,
        **options: Any,
    ) -> None:
        if version5:
            session = Properties(PacketTypes.CONNECT)
            if persistent:
                session.SessionExpiryInterval = NEVER_EXPIRES
            options |= {"protocol": aiomqtt.ProtocolVersion.V5, "clean_start": not persistent, "properties": session}
        else:
            options |= {"clean_session": not persistent}
        super().__init__(host, port, **options)
        self._version5, self._receive = version5, receive
        self._answers: dict[int, asyncio.Future[None]] = {}
        self.largest_packet, self.most_in_flight = LARGEST_PACKET, 65535

    def send(
        self, topic: str, payload: bytes, qos: int, *, retain: bool = False, run: str = ""
    ) -> asyncio.Future[None]:
        """Publish now. The future ends when the broker has the message, or with `Refused`.

        Under MQTT 5, `run` goes along as a user property.
        """
        sent = self._client.publish(topic, payload, qos, retain, _naming(run) if run and self._version5 else None)
        if sent.rc:
            raise aiomqtt.MqttCodeError(sent.rc)
        answer = self._answers[sent.mid] = self._loop.create_future()
        return answer

    async def lost(self) -> None:
        """Wait for the connection to end, and raise MqttError."""
        await asyncio.wait([self._disconnected])
        raise aiomqtt.MqttError(str(self._disconnected.exception() or "the broker closed the connection"))

    def sever(self) -> None:
        """End the connection with no goodbye, so that the broker publishes the will."""
        if isinstance(connection := self._client.socket(), socket.socket):
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def _on_connect(self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None) -> None:
        self.largest_packet = getattr(properties, "MaximumPacketSize", self.largest_packet)
        self.most_in_flight = getattr(properties, "ReceiveMaximum", self.most_in_flight)
        super()._on_connect(client, userdata, flags, reason_code, properties)

    def _on_disconnect(self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None) -> None:
        if self._connected.done():
            super()._on_disconnect(client, userdata, flags, reason_code, properties)
        else:  # aiomqtt would wait out its timeout
            self._connected.set_exception(aiomqtt.MqttError("it closed the connection"))

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """A socket nearly always has room, so try it before aiomqtt asks the selector, which takes far longer."""
        wait_for_room = partial(super()._on_socket_register_write, client, userdata, sock)

        def write() -> None:
            try:
                client.loop_write()
            finally:
                if client.want_write() and client.socket() is sock:
                    wait_for_room()

        if self._connected.done():
            self._loop.call_soon(write)
        else:  # connecting happens on another thread
            wait_for_room()

    def _on_publish(self, client: Any, userdata: Any, mid: int, reason_code: Any, properties: Any) -> None:
        if (answer := self._answers.pop(mid, None)) and not answer.done():
            if reason_code.is_failure:
                answer.set_exception(Refused(str(reason_code).lower()))
            else:
                answer.set_result(None)

    def _on_message(self, client: Any, userdata: Any, message: MQTTMessage) -> None:
        self._receive(message)


def run_of(message: MQTTMessage) -> str | None:
    """The `run` that `Client.send` gave this message."""
    return dict(getattr(message.properties, "UserProperty", ())).get("run")
