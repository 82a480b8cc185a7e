"""`get`: fetch files into a folder."""

import os
from dataclasses import replace
from pathlib import Path

from ...overlay.layout import Kind
from .. import events
from ..delta.basis import checked_root
from ..destination.policy import Policy
from ..destination.target import TypedTarget, check_writable
from ..errors import ShiftcastError
from ..metadata.ticket import Ticket
from ..options import Options
from ..session.receiving import resume
from ..session.receiving.completion import complete
from ..session.receiving.download import Download, Target
from ..session.receiving.receiver import Received
from ..session.session import Session
from ..shell.commands import check_command
from ..tasks import blocking
from ..text import reason_for
from .opening import Supervisor, open_session


async def get(
    ticket: str,
    folder: str | os.PathLike[str] = ".",
    *,
    overwrite: bool = False,
    seed: bool = False,
    follow: bool = False,
    delete: bool = False,
    delete_excluded: bool = False,
    max_delete: int | None = None,
    in_place: bool = False,
    dry_run: bool = False,
    reuse: str | os.PathLike[str] | None = None,
    on_complete: str | None = None,
    options: Options | None = None,
    on_event: events.Listener | None = None,
    _supervisor: Supervisor | None = None,
) -> list[Path]:
    """Fetch what the ticket names into `folder`, and return the top-level paths. Raises ShiftcastError.

    With `seed` it goes on serving until it is cancelled; the `complete` event says when the files are ready.
    `delete` makes each sent folder a mirror of the sender's. `on_complete` is a shell command to run at the end.
    A mirror keeps what the sender excludes, unless `delete_excluded`, and loses at most `max_delete` files. It
    changes in one step, or with `in_place` file by file. A `dry_run` only emits the plan, as `planned` events.
    `reuse` is another folder or file with an older version, which is only read.
    Of a channel it fetches the newest version; with `follow` it seeds, and applies each later one, until cancelled.
    """
    check_command(on_complete)
    check_folder(folder)
    parsed = Ticket.parse(ticket)
    if follow and not parsed.key:
        raise ShiftcastError("this ticket names one version only; to be followed, the sender needs --channel")
    await blocking(lambda _: check_writable(Path(folder)))
    old = None if reuse is None else await blocking(lambda _: checked_root("--reuse", reuse))
    policy = Policy(overwrite, delete or delete_excluded, delete_excluded, max_delete, in_place, old)
    target = Target(Path(folder), policy, TypedTarget.of(folder))
    async with open_session(parsed.secret, options, on_event, _supervisor) as session:
        if parsed.key:
            from ..channel.following import Follower

            follower = Follower(session, parsed, target, follows=follow)
            if dry_run:
                return await follower.preview()
            received = await (follower.follow(on_complete) if follow else follower.fetch_newest(seed=seed))
        elif dry_run:
            if (metainfo := await session.join(parsed)).plan.kind != Kind.FILES:
                raise ShiftcastError(
                    "this ticket names a stream, which --dry-run cannot look at without taking it"
                )
            return await Download(session, metainfo, target).preview()
        else:
            received = await _fetch(session, parsed, target, seed)
        await complete(session, parsed, received, on_complete, seed)
    if seed:  # a stream's swarm keeps only its end, so the recording is served as a file
        from .send import send

        patient = options and replace(options, timeout=None)
        async with send(received.paths, options=patient, on_event=on_event) as sender:
            await sender.wait()
    return list(received.paths)


def check_folder(folder: str | os.PathLike[str]) -> None:
    if folder == "":
        raise ValueError("the folder is an empty word, as from an unset variable; for the current one, say .")


async def _fetch(session: Session, ticket: Ticket, target: Target, seed: bool) -> Received:
    if resumed := await blocking(lambda _: resume.load(target.folder, ticket)) if seed else None:
        session.rejoin(ticket)
    metainfo = resumed.storage.metainfo if resumed else await session.join(ticket)
    if metainfo.plan.kind != Kind.FILES:
        from ..streams.recorder import save_stream

        target.typed.check_file(metainfo.manifest, session.warn)  # the name that it was given, if any
        return await save_stream(session, metainfo, target.folder, target.policy.replaces)
    download = Download(session, metainfo, target, resumed, seeds=seed)
    received = await download.commit(await download.fetch())
    if seed:
        try:
            await download.save_resume_file()
        except OSError as error:
            session.warn(f"this seed will need its sender to restart: {reason_for(error)}")
    return received
