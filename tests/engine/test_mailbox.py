"""The queue between two threads, and what the report says of the time spent at it."""

import threading
import time

import numpy as np
import pytest

import streamflow as sf
from rigs.support import block, wait_for
from streamflow.engine.mailbox import Bell, Mailbox

ROWS = block(x=np.arange(1000.0))


def begun(work, *arguments):
    thread = threading.Thread(target=work, args=arguments, daemon=True)
    thread.start()
    return thread


def ends(thread, seconds=20):
    thread.join(seconds)
    return not thread.is_alive()


def test_rings_before_a_wait_end_that_wait_and_no_other():
    bell = Bell()
    bell.ring()
    bell.ring()
    assert ends(begun(bell.wait))
    assert not ends(second := begun(bell.wait), 0.05)
    bell.ring()
    assert ends(second)


@pytest.mark.parametrize("drop_oldest", [False, True])
@pytest.mark.parametrize("size", [21, 90, 500])
def test_a_taker_lingers_until_the_mailbox_is_over_half_full(size, drop_oldest):
    mailbox = Mailbox(100, drop_oldest)
    mailbox.put(ROWS[:30])
    assert not ends(taker := begun(mailbox.linger, 1000), 0.05)
    putter = begun(mailbox.put, ROWS[30 : 30 + size])
    assert ends(taker)
    mailbox.close()
    assert ends(putter)


def test_a_taker_does_not_linger_over_a_closed_mailbox():
    mailbox = Mailbox(100)
    assert not ends(taker := begun(mailbox.linger, 1000), 0.05)
    mailbox.close()
    assert ends(taker)


def test_a_full_mailbox_holds_its_putter_until_the_next_take():
    mailbox = Mailbox(100)
    mailbox.put(ROWS[:90])
    putter = begun(mailbox.put, ROWS[90:120])
    wait_for(lambda: mailbox.waiting_since)
    assert list(map(len, mailbox.take())) == [90]
    assert ends(putter)
    assert (list(map(len, mailbox.take())), mailbox.samples, mailbox.dropped) == ([30], 120, 0)


def test_a_source_is_charged_with_its_own_time_and_not_with_its_waits(monkeypatch):
    monkeypatch.setattr("streamflow.engine.workers.SOURCE_CAPACITY", 100)

    def slow_to_begin():
        yield ROWS[:100]
        time.sleep(0.05)
        yield from (ROWS[k : k + 100] for k in range(100, 1000, 100))

    def slower(rows):
        time.sleep(0.1 * bool(rows))
        return rows

    graph = sf.Graph()
    (graph.source(slow_to_begin) | slower).to(len)
    report = graph.run()
    assert 0.05 <= report["slow_to_begin"].seconds < report["slower"].seconds / 2
