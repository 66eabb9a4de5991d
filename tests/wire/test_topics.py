import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import streamflow as sf
from rigs.mosquitto import Listener, Mosquitto
from rigs.support import wait_for
from streamflow.wire.mqtt import Endpoint, topic_level

AWKWARD = ["run#2", "+12V", "12V@2A", "why?", "%41", "a/b", "$SYS", " a\tb\n ", "\x85\uffff\udc80", "", "~", "~23", "#"]
names = st.text("#+@?/%$~ \n237Eµ\udc80", max_size=5) | st.text()


@given(names, names)
@example("#", "~23")
@example("", "~")
def test_a_level_survives_the_url_and_names_stay_apart(name, other):
    level = topic_level(name)
    assert Endpoint(f"mqtt://host/{level}").prefix == level
    assert "/" not in level
    assert (level == topic_level(other)) == (name == other)


@pytest.mark.parametrize("name", ["plain", "load step 50%", "10µF", "a~b", "5$"])
def test_a_name_that_is_a_level_stays_as_it_is(name):
    assert topic_level(name) == name


def test_mosquitto_takes_every_level(tmp_path):
    topics = [f"lab/{topic_level(name)}" for name in AWKWARD]
    with Mosquitto(tmp_path) as broker, Listener(broker.url) as listener:
        for topic in topics:
            listener.client.publish(topic, "1", 1)
        wait_for(lambda: len(listener.messages) == len(topics), 30)
    assert [message.topic for message in listener.messages] == topics


@pytest.mark.parametrize(
    "url",
    ["mqtt://me:secret/lab", "mqtt://host/lab?password=secret", "me:secret@host", "mqtt://me:secret@host/a%1Bb"],
)
def test_a_bad_url_is_refused_without_its_password(url):
    with pytest.raises(sf.StreamflowError) as error:
        Endpoint(url)
    assert "secret" not in str(error.value)
