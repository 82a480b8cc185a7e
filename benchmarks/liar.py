"""A real peer that lies: liar.py LIE get TICKET ...

corrupt spoils every payload; boast claims everything whole and sends junk; withhold claims everything
whole and sends nothing; hoard announces nothing. It first prints a `liar` event with its identity.
"""

import json
import os
import sys
from typing import Any

from shiftcast.node.cli import main
from shiftcast.node.data.standing import StandingPump
from shiftcast.node.net.link import Link
from shiftcast.node.net.tcp.pool import Job
from shiftcast.node.session.driver import Driver
from shiftcast.overlay.wire import messages as m

LIE = sys.argv.pop(1)
EVENTS = sys.stderr if "-o -" in " ".join(sys.argv) else sys.stdout
CLAIMS = LIE in ("boast", "withhold")
transmit, serve, hear, begin = Link.send, Link.upload, Driver._on_message, Driver.__init__
make = StandingPump._make


def send(link: Link, message: m.Message) -> None:
    if CLAIMS and isinstance(message, m.Ping):
        transmit(link, m.Have((), (0, 1 << 20)))
    if LIE == "corrupt" and isinstance(message, m.Push):
        message = message._replace(payload=message.payload[::-1])
    if not isinstance(message, m.Retract if LIE == "corrupt" else (m.Have, m.Retract, m.Coming)):
        transmit(link, message)


def spoilt(job: Job) -> Job:
    if LIE == "hoard":
        return job
    return ([data._replace(payload=bytes(data.payload)[::-1]) for data in batch] for batch in job)


def upload(link: Link, job: Job, packets: int, size: int) -> None:
    serve(link, spoilt(job), packets, size)


def make_whole(*arguments: Any) -> Job:
    return () if LIE == "withhold" else spoilt(make(*arguments))


def on_message(driver: Driver, number: int, message: m.Message) -> None:
    if not (CLAIMS and isinstance(message, m.Request)):
        hear(driver, number, message)
    elif LIE == "boast" and number in driver.links and (code := driver._peer.layout.code(message.generation)):
        for kernel in message.kernels:
            transmit(
                driver.links[number],
                m.Data(message.request_id, message.generation, kernel, bytes(code.payload_size)),
            )
        driver.wake()


def start(driver: Driver, *arguments: Any) -> None:
    begin(driver, *arguments)
    os.write(
        EVENTS.fileno(), json.dumps({"event": "liar", "peer": driver._peer.identity.hex()}).encode() + b"\n"
    )


Link.send, Link.upload, Driver._on_message, Driver.__init__ = send, upload, on_message, start
StandingPump._make = make_whole
main()
