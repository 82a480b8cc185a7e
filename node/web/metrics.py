"""`/metrics`. It needs no token, so it names no file and no peer."""

from collections.abc import Iterator

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from .status import Status

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class StatusCollector(Collector):
    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status, traffic = self._status, self._status.traffic
        for name, meaning, level in (
            ("complete", "1 once the content is verified and in place.", status.complete),
            ("done_bytes", "Bytes verified, or at a sender sent.", status.done_bytes),
            ("expected_bytes", "What done_bytes will reach.", status.total_bytes),
            ("links", "Open links to neighbours.", len(status.links)),
        ):
            if level is not None:
                yield GaugeMetricFamily(f"shiftcast_{name}", meaning, level)
        received = CounterMetricFamily("shiftcast_received_bytes", "Payload received.", labels=["origin"])
        received.add_metric(["source"], traffic.source_bytes)
        received.add_metric(["peers"], traffic.peer_bytes)
        yield received
        for name, meaning, count in (
            ("other_site_bytes", "Payload received from other sites.", traffic.other_site_bytes),
            ("uploaded_bytes", "Payload sent.", traffic.uploaded_bytes),
            (
                "multicast_bytes",
                "Payload received, or at a sender sent, by multicast.",
                traffic.multicast_bytes,
            ),
            ("received_packets", "Packets received.", traffic.received_packets),
            ("relayed_packets", "Packets passed on to others; 0 at the source.", traffic.relayed_packets),
            ("recoded_packets", "Packets sent that mix two or more.", traffic.recoded_packets),
            ("useless_packets", "Packets that did not raise the rank.", traffic.useless_packets),
            ("joins", "Peers that joined.", status.joins),
            ("losses", "Peers that left or were lost.", status.losses),
            ("bans", "Peers banned for wrong data.", status.bans),
        ):
            yield CounterMetricFamily(f"shiftcast_{name}", meaning, count)
