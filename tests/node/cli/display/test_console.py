import pytest

from shiftcast.node import events
from shiftcast.node.cli.display.console import PeerConsole

INVITATION = events.Waiting("waiting for 2 receivers", "shiftcast get shiftcast1abc")


def shown(capfd, *happened, **config):
    with PeerConsole(False, **config) as console:
        for event in happened:
            console(event)
    return capfd.readouterr().err.strip()


def test_the_sender_prints_a_command_to_paste(capfd):
    assert shown(capfd, INVITATION, sending=True).endswith("to run: shiftcast get shiftcast1abc")


@pytest.mark.parametrize(
    ("fetched", "line"),
    [(5000, "received 5.0 kB in 1.0 s"), (2000, "received 2.0 kB in 1.0 s (3.0 kB was already there)")],
)
def test_what_was_fetched_is_told_apart_from_what_was_there(capfd, fetched, line):
    assert shown(capfd, events.Complete((), 5000, 1.0, events.Traffic(), fetched)) == line


@pytest.mark.parametrize(("sent", "share"), [(0, "none"), (2000, "only 2.0 kB")])
def test_what_nobody_fetched_of_a_live_stream_is_not_said_to_have_arrived(capfd, sent, share):
    traffic = events.Traffic(uploaded_bytes=sent)
    line = shown(
        capfd, events.Progress(0, None, 0, traffic), events.Complete((), 5000, 1.0, traffic), sending=True
    )
    assert line == f"the stream ended after 5.0 kB in 1.0 s; {share} of it went to a receiver"
