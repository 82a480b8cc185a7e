"""`push`: put files on many hosts. What this module imports delays the logins, so the sender is loaded after them."""

import asyncio
import contextlib
import os
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING

from .. import events
from ..destination.policy import check_max_delete
from ..errors import PushError
from ..options import Multicast, Options
from ..shell.commands import check_command
from ..tasks import background
from ..text import StrPath, counted
from .hosts import Host, distinct, parse_hosts, parse_target, read_file
from .install import Package
from .job import LoginSlots, PushJob, RunningSender
from .remote import HostStatus, Outcome, Share, push_to
from .shells import remote_shell, slurm_shell

if TYPE_CHECKING:
    from ..session.session import Session


class _Default(int):
    """A number that the caller did not choose."""


LOGINS = _Default(10)  # at once; beyond that a jump host's sshd begins to drop them


async def push(
    paths: StrPath | Sequence[StrPath],
    target: str,
    *,
    hosts: Sequence[str] | os.PathLike[str] = (),
    slurm: bool = False,
    rsh: str | None = None,
    install: bool = False,
    program: str | None = None,
    logins: int = LOGINS,
    name: str | None = None,
    exclude: Sequence[str] = (),
    follow_links: bool = False,
    allow_empty: bool = False,
    checksum: bool = False,
    relocatable: bool = False,
    hub_cache: bool = False,
    cache: StrPath | None = None,
    base: StrPath | None = None,
    via: Sequence[str] = (),
    multicast: bool | Multicast = False,
    coding: bool = True,
    compress: bool = True,
    overwrite: bool = False,
    delete: bool = False,
    delete_excluded: bool = False,
    max_delete: int | None = None,
    in_place: bool = False,
    dry_run: bool = False,
    reuse: str | None = None,
    on_complete: str | None = None,
    get_args: Sequence[str] = (),
    options: Options | None = None,
    on_event: events.Listener | None = None,
) -> dict[str, tuple[str, ...]]:
    """Put the files in `target`, which is `[USER@]HOSTS:DIR`, and return each host's top-level paths.

    `hosts` are further hosts, or the `Path` of a file of them. If some fail the others finish, and then
    PushError is raised. `logins`, if it is given, is a hard cap; the default does not count slow logins.
    """
    named, folder = parse_target(target)
    named = distinct([*named, *await asyncio.to_thread(_more_hosts, hosts)])
    if not named and not slurm:
        raise ValueError(
            "name the hosts before the colon, as in 'gpu[01-16]:/data', or pass --hosts or --slurm"
        )
    if slurm and rsh is not None:
        raise ValueError("--slurm runs srun, so it does not go with --rsh")
    if install and (program or any(host.program for host in named)):
        raise ValueError("--install runs the version that it installs, so it does not go with a program")
    if program and not program.isprintable():
        raise ValueError("a program is one path on the hosts")
    if logins < 1:
        raise ValueError("logins must be 1 or more")
    if isinstance(get_args, str):
        raise ValueError("get_args takes a list of words")
    shell, named = slurm_shell(named) if slurm else (remote_shell(rsh), named)
    options, emit = options or Options(), on_event or (lambda _: None)
    check_max_delete(max_delete)
    if name is not None:
        from ..fs.names import checked_name
        from ..session.sending.sender import listed

        checked_name(name, listed(paths))
    arguments = _flags(
        output=folder,
        overwrite=overwrite,
        delete=delete,
        delete_excluded=delete_excluded,
        max_delete=None if max_delete is None else str(max_delete),
        in_place=in_place,
        dry_run=dry_run,
        reuse=reuse,
        on_complete=check_command(on_complete),
        upload_limit=options.upload_limit,
        timeout=options.timeout,
        transport=options.transport != "auto" and options.transport,
        discover=options.discover,
    )
    job = PushJob(
        os.urandom(8).hex(),
        shell,
        Package(),
        install,
        program or "",
        [*arguments, *get_args],
        options.timeout,
        LoginSlots(logins, strict=logins is not LOGINS),
        emit,
    )
    shares: defaultdict[str, Share] = defaultdict(Share)
    statuses = {host: HostStatus(str(host), emit) for host in named}
    opened: asyncio.Future[Session] = asyncio.Future()

    def note_session(session: "Session") -> contextlib.nullcontext[None]:
        opened.set_result(session)
        return contextlib.nullcontext()

    async def hosts_decompress() -> bool:
        """The first to be ready speaks for the fleet. Nothing could be sent before then anyway."""
        ended = asyncio.gather(*(status.outcome for status in statuses.values()))
        await asyncio.wait([job.decompresses, ended], return_when=asyncio.FIRST_COMPLETED)
        return job.decompresses.done() and job.decompresses.result()

    async with background() as tasks:
        running = [tasks.create_task(push_to(job, host, statuses[host], shares)) for host in named]
        await asyncio.wait([job.dialled, *running], return_when=asyncio.FIRST_COMPLETED)
        await asyncio.to_thread(import_module, "..api.send", __package__)
        from ..api.send import send

        async with send(
            paths,
            name=name,
            exclude=exclude,
            follow_links=follow_links,
            allow_empty=allow_empty,
            checksum=checksum,
            relocatable=relocatable,
            hub_cache=hub_cache,
            cache=cache,
            base=base,
            via=via,
            multicast=multicast,
            coding=coding,
            compress=compress,
            options=replace(options, timeout=None),  # it is the hosts that are timed, each by itself
            on_event=partial(_pass_on, emit),
            _supervisor=note_session,
            _origin_timeout=options.timeout,
            _may_compress=hosts_decompress,
        ) as sender:
            session = opened.result()
            assert session.transfer
            job.source.set_result(RunningSender(session, session.transfer, sender.ticket))
            try:
                await asyncio.wait([status.outcome for status in statuses.values()])
            finally:
                for task in running:
                    task.cancel()
        await asyncio.wait(running)
    return _conclude(job, [status.outcome.result() for status in statuses.values()])


def _pass_on(emit: events.Listener, event: events.Event) -> None:
    """Those of the sender's events that are not about receivers, and never the ticket."""
    if isinstance(
        event, events.Listening | events.Http | events.Hashing | events.Resolved | events.Warned
    ) or (isinstance(event, events.Waiting) and not event.command):
        emit(event)


def _conclude(job: PushJob, outcomes: list[Outcome]) -> dict[str, tuple[str, ...]]:
    done = [each for each in outcomes if isinstance(each, events.HostDone) and not each.dry_run]
    verified, removed = {each.host: each.paths for each in done}, sum(each.removed_files for each in done)
    failed = {each.host: each.reason for each in outcomes if isinstance(each, events.HostFailed)}
    sender, seconds = job.source.result(), time.monotonic() - job.began
    size = sender.manifest.content.covered
    job.emit(events.Pushed(tuple(verified), failed, size, seconds, sender.session.traffic, removed))
    if failed:
        causes = "".join(f"\n  {host}: {reason}" for host, reason in failed.items())
        raise PushError(
            f"{len(failed)} of {counted(len(outcomes), 'host')} failed:{causes}", verified, failed
        )
    return verified


def _more_hosts(hosts: Sequence[str | Host] | os.PathLike[str]) -> list[Host]:
    if isinstance(hosts, os.PathLike):
        return read_file(hosts)
    listed = [hosts] if isinstance(hosts, str) else hosts
    return [host for each in listed for host in (parse_hosts(each) if isinstance(each, str) else [each])]


def _flags(**values: object) -> list[str]:
    """Options of `get`, as its command line has them."""
    words = []
    for name, value in values.items():
        if value:
            text = f"={value:f}" if isinstance(value, float) else f"={value}"  # never with an exponent
            words.append("--" + name.replace("_", "-") + ("" if value is True else text))
    return words
