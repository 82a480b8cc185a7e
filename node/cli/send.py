"""`shiftcast send`."""

from typing import Any

import click

from .params import (
    CONTENT,
    MONITORING,
    NETWORK,
    PATH,
    STREAMS,
    Command,
    checked,
    expand_paths,
    no_coding_option,
    option,
    refuse_beside,
)
from .peers import multicast_options, peer_options

_ONLY_FOR_FILES = (
    "follow_links",
    "allow_empty",
    "checksum",
    "relocatable",
    "hub_cache",
    "cache",
    "base",
    "channel",
    "watch",
)
_ALSO_FOR_STREAMS = ("receivers", "name", "via", "multicast", "coding", "compress", "options", "on_event")


@click.command(cls=Command)
@click.argument("paths", metavar="PATH|URL...|-", nargs=-1, type=PATH, callback=expand_paths)
@option("--receivers", type=int, metavar="N", help="Exit once N receivers have everything.")
@option("--leave-early", is_flag=True, help="Exit once the receivers together hold everything.")
@option(
    "--channel",
    metavar="FILE",
    type=PATH,
    help="Keep one ticket over restarts and versions, with its keys in FILE.",
)
@option(
    "--watch", is_flag=True, help="Publish a new version whenever the files have changed and come to rest."
)
@option(
    "--command",
    metavar="CMD",
    group=STREAMS,
    help="Stream what this shell command writes. If it fails, so does every receiver.",
)
@option(
    "--live",
    is_flag=True,
    group=STREAMS,
    help="With -: never slow the producer, and let receivers join late.",
)
@option("--as", "name", metavar="NAME", group=CONTENT, help="Let it arrive under this name, not its own.")
@option(
    "--exclude",
    metavar="PATTERN",
    multiple=True,
    group=CONTENT,
    help="Leave out what matches, such as '*.tmp' or 'logs/'. Mirrors keep their own.",
)
@option("-L", "--follow-links", is_flag=True, group=CONTENT, help="Send what links lead to, not the links.")
@option("--allow-empty", is_flag=True, group=CONTENT, help="Let a folder with no files empty its mirrors.")
@option(
    "--checksum",
    is_flag=True,
    group=CONTENT,
    help="Read every file at both ends, even if its size and times are unchanged.",
)
@option(
    "--relocatable",
    is_flag=True,
    group=CONTENT,
    help="Make virtual environments run at whatever path they land.",
)
@option(
    "--hub-cache", is_flag=True, group=CONTENT, help="Lay hf:// URLs out as huggingface_hub's cache does."
)
@option(
    "--cache",
    metavar="DIR",
    group=CONTENT,
    help="Keep what is read from URLs here, for a rerun. [default: the user's cache]",
)
@option(
    "--base",
    metavar="OLD",
    type=PATH,
    group=CONTENT,
    help="Offer patches against this older version, for weights that changed a little everywhere.",
)
@option("--via", metavar="HOST:PORT", multiple=True, group=NETWORK, help="Meet the receivers at this relay.")
@option(
    "--no-compress",
    is_flag=True,
    group=NETWORK,
    help="Send the bytes as they are, even where compressing would be faster.",
)
@no_coding_option
@option(
    "--hide-ticket", is_flag=True, group=MONITORING, help="Keep the ticket out of messages, as for a log."
)
@peer_options
@multicast_options
def send(paths: tuple[str, ...], command: str | None, live: bool, as_json: bool, **values: Any) -> None:
    """Serve files, folders, URLs or standard input, and print a ticket.

    A URL is https:// or http://, or with shiftcast[origins] hf://org/model[@revision] or s3://bucket/prefix.

    \b
    Examples:
      shiftcast send weights.bin --receivers 8
      shiftcast send site/ notes.txt --exclude '*.tmp'
      shiftcast send hf://org/model --exclude '*.bin'
      shiftcast send model/ --channel model.channel --watch
      shiftcast send --command 'tar c data' --receivers 3
      ffmpeg -re -i talk.mp4 -f mpegts - | shiftcast send - --live
    """
    if paths not in ((), ("-",)):
        refuse_beside("files", "command")
        command = None
    elif not paths and command is None:
        raise click.UsageError(
            "name what to send: files, folders or URLs, - for standard input, or --command"
        )
    streaming = "-" in paths or command is not None
    if streaming:
        refuse_beside("a stream", *_ONLY_FOR_FILES)
        if len(paths) > 1 or values["exclude"] or values["leave_early"]:
            raise click.UsageError("a stream is sent alone, without paths, --exclude or --leave-early")
    elif live:
        raise click.UsageError("--live is for a stream: producer | shiftcast send - --live")
    from ..api import send as sending
    from ..api.streams import send_stream
    from ..fs.names import checked_name
    from ..origins import is_url
    from ..session.sending.sender import check_receivers, relay_contacts
    from ..shell.commands import check_command
    from .display.console import PeerConsole
    from .running import run, until_signal
    from .stdio import read_input

    checked(lambda: (check_receivers(values["receivers"]), relay_contacts(values["via"])))
    checked(lambda: (check_command(command), checked_name(values["name"], paths)))
    if values["watch"] and not streaming:
        from ..channel.sending import check_watchable

        checked(lambda: check_watchable(paths))
    hides_ticket, from_urls = values.pop("hide_ticket"), any(map(is_url, paths))
    console = PeerConsole(as_json, sending=True, hides_ticket=hides_ticket, from_urls=from_urls)
    values.update(coding=not values.pop("no_coding"), compress=not values.pop("no_compress"))
    values.update(cache=values["cache"] or None, on_event=console)
    for_stream = {name: values[name] for name in _ALSO_FOR_STREAMS}

    async def serve() -> None:
        stop = None
        async with (
            send_stream(None if command else read_input(), command=command, live=live, **for_stream)
            if streaming
            else sending.send(paths, **values)
        ) as sender:
            console.settled = not (streaming or values["receivers"] or values["leave_early"])
            if values["channel"] or values["watch"]:  # whose block, when it ends, lets the followers finish
                stop = await until_signal(sender.wait(), console)
            else:
                await sender.wait()
        if stop:
            raise stop

    run(serve, console, values["options"].timeout)
