"""The size and the conditions of a local swarm, checked before anything starts."""

from dataclasses import replace

from ...options import LabOptions, Options, with_lab_defaults
from ...text import parse_address

MAX_PEERS = 200
MAX_LOSS = 0.5
MAX_DELAY_SECONDS = 1.0


class SwarmConfig:
    def __init__(
        self,
        peers: int,
        churn: float,
        loss: float,
        delay: float,
        topology: str | None,
        options: Options | None,
        sites: int = 1,
        coding: bool = True,
    ) -> None:
        lab_options = replace(with_lab_defaults(options), loss=loss, delay=delay)
        host, port = parse_address(lab_options.listen)
        if port or lab_options.advertise:
            raise ValueError(
                "the peers of a swarm share one host, so each needs port 0 and advertises its own"
            )
        if not 0 <= loss <= MAX_LOSS:
            raise ValueError(f"the loss must be from 0 to {MAX_LOSS:.0%}")
        if not 0 <= delay <= MAX_DELAY_SECONDS:
            raise ValueError(f"the delay must be from 0 to {MAX_DELAY_SECONDS:g} s")
        if churn and topology:
            raise ValueError("churn needs peers that find each other, not a fixed topology")
        self.edges = None
        if topology and 1 <= peers <= MAX_PEERS:
            from ....overlay.membership.topology import receivers_in
            from ..shapes import load_topology

            self.edges = load_topology(topology, peers, 0)
            peers = receivers_in(self.edges)
        if not 1 <= peers <= MAX_PEERS:
            raise ValueError(f"a local swarm has 1 to {MAX_PEERS} receivers; use simulate for more")
        if not 1 <= sites <= peers + 1:
            raise ValueError(f"{peers + 1} peers, with the source, make 1 to {peers + 1} sites")
        if sites > 1 and topology:
            raise ValueError("sites need peers that find each other, not a fixed topology")
        if not 0 <= churn <= peers:
            raise ValueError(f"churn is a share below 1, or a count of at most {peers}")
        self.kills = max(1, round(churn * peers if churn < 1 else churn)) if churn else 0
        self.options = lab_options if host else replace(lab_options, listen="127.0.0.1:0")
        self.receivers, self.sites, self.coding = peers, sites, bool(coding)

    def options_of(self, index: int) -> LabOptions:
        """The source has index 0. The launcher serves the page, and the workers only report to it."""
        site, snapshots = (
            str(1 + index % self.sites) if self.sites > 1 else None,
            self.options.http is not None,
        )
        return replace(self.options, site=site, http=None, http_token=None, snapshots=snapshots)
