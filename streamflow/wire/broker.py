"""An MQTT broker inside this process, for trying things out."""

import asyncio
import logging
import socket
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from streamflow.engine.errors import import_extra


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


@contextmanager
def local_broker() -> Iterator[str]:
    """Run amqtt on a free loopback port, and yield its URL, to which a topic prefix can be added."""
    broker_class = import_extra("amqtt.broker", "broker").Broker
    for name in ("amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    address = f"127.0.0.1:{free_port()}"
    config = {
        "listeners": {"default": {"type": "tcp", "bind": address}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    settled, done, errors = threading.Event(), threading.Event(), []

    async def serve() -> None:
        try:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                broker = broker_class(config)
            await broker.start()
        except Exception as error:
            errors.append(error)
            return
        finally:
            settled.set()
        while not done.is_set():
            await asyncio.sleep(0.02)
        await broker.shutdown()

    thread = threading.Thread(target=asyncio.run, args=(serve(),), name="streamflow broker", daemon=True)
    thread.start()
    settled.wait()
    if errors:
        raise errors[0]
    try:
        yield f"mqtt://{address}"
    finally:
        done.set()
        thread.join(5)
