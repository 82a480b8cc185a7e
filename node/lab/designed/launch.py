"""Starts a process for each node, links them in the network's order, and times and checks every copy."""

import re
import secrets
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ....codec.design import DesignError, load_code
from ... import events
from ...errors import ShiftcastError
from ...options import LabOptions
from ..run import LocalRun
from .roles import Role, roles_of

_PLAIN_NAME = re.compile(r"\w([\w .-]{0,60}\w)?")


@dataclass(frozen=True)
class ReceiverResult:
    name: str
    seconds: float  # from the first packet until its copy was in place
    rate: float  # bytes a second
    link_multiple: float | None  # the rate over one link's limit
    verified: bool
    path: str | None  # its copy, if there is a folder to keep them in


async def launch(
    path: str | None, saved: str, folder: str | None, options: LabOptions, emit: events.Listener
) -> list[ReceiverResult]:
    """`options.upload_limit` is for each link. Raises ShiftcastError."""
    try:
        roles = roles_of(load_code(saved))
    except DesignError as error:
        raise ShiftcastError(str(error)) from None
    run = _DesignedRun(roles, options, emit)
    copies, limit, results = await run.transfer(path, folder), options.upload_limit, []
    for node, (seconds, copy) in copies.items():
        rate = run.total_bytes / seconds
        results.append(ReceiverResult(node, seconds, rate, rate / limit if limit else None, True, copy))
    return results


def folder_names(receivers: list[str]) -> dict[str, str]:
    """The receivers' own names, unless one would be unsafe as a folder or two could be confused."""
    if all(map(_PLAIN_NAME.fullmatch, receivers)) and len(set(map(str.casefold, receivers))) == len(
        receivers
    ):
        return {name: name for name in receivers}
    return {name: f"receiver-{number}" for number, name in enumerate(receivers, 1)}


class _DesignedRun(LocalRun):
    def __init__(self, roles: dict[str, Role], options: LabOptions, emit: events.Listener) -> None:
        receivers = [node for node, role in roles.items() if role.decoder]
        super().__init__(f"{__package__}.worker", list(roles), receivers, options.timeout, emit)
        self._roles = roles
        self._options = replace(options, transport="tcp", http=None, http_token=None)

    async def _prepare(self, original: Path, folder: Path, scratch: Path) -> None:
        """One node at a time: it dials those that feed it, which are listening by then."""
        shared = {
            "secret": secrets.token_bytes(32),
            "manifest": scratch / "manifest",
            "options": self._options,
        }
        names = folder_names(list(self._receivers))
        addresses: dict[str, Any] = {}
        for node, role in self._roles.items():
            job = {**shared, "role": role, "addresses": addresses}
            if not role.inputs:
                job["path"] = original
            if role.decoder:
                job["folder"] = folder / names[node]
            await self.workers[node].give(job)
            addresses[node] = (await self.workers[node].wait_for("listening"))["address"]
        for worker in self.workers.values():
            await worker.wait_for("linked")

    async def _start(self) -> int:
        for worker in self.workers.values():
            await worker.give({"start": True})
        return int(self._source.latest["listening"]["size"])
