"""Lists what programs can rely on, one fact a line. It runs under a release and under today's code alike."""

import asyncio
import contextlib
import dataclasses
import importlib.metadata
import inspect
import json
import shlex
import tempfile
from pathlib import Path

import click
from click.testing import CliRunner

from promises.stored import promised
from shiftcast import codec, node
from shiftcast.codec import design
from shiftcast.node.cli import cli
from support.commands import Peers, run
from support.fleet import Fleet
from support.release import FIRST, SECOND, since
from support.web import fetch, opened

# Ends a line about something that a caller must supply. There may be fewer of these later, but no more.
REQUIRED = ": required"
MADE_BY_US = ("Sender", "Swarm", "Peer")  # so their constructors are private
TIMED = ("hashing", "progress", "receiver_progress", "waiting", "warning", "left")
LOCAL = node.Options(listen="127.0.0.1:0")
SERVING = dataclasses.replace(LOCAL, http="127.0.0.1:0")


def broken(promised, today):
    """The promised facts that no longer hold, and new demands on the callers of something promised."""
    subjects = {fact.partition(": ")[0] for fact in promised}
    lost = {fact for fact in promised - today if not fact.endswith(REQUIRED)}
    demands = {fact for fact in today - promised if fact.endswith(REQUIRED)}
    return sorted(lost | {fact for fact in demands if fact.partition(": ")[0] in subjects})


def names():
    for module in (node, codec, design):
        for name in module.__all__:
            yield from _describe(f"{module.__name__}.{name}", getattr(module, name))
    for name, value in vars(node.events).items():
        if inspect.isclass(value) and _is_ours(value) and not name.startswith("_"):
            yield from _describe(f"shiftcast.node.events.{name}", value)
    code, designed = codec.Code(), design.construct(design.butterfly())
    sender = asyncio.run(_sender())
    made = codec.Encoder(code, b""), codec.Decoder(code), designed, designed.network, designed.fractional()
    for each in (*made, sender):
        yield from _attributes(each)


def _attributes(value):
    return (f"{type(value).__name__} object: has {name}" for name in dir(value) if name[0] != "_")


async def _sender():
    async with node.send(__file__, options=LOCAL) as sender:
        return sender


def _is_ours(kind):
    return kind.__module__.startswith("shiftcast.")


def _describe(name, value):
    yield f"{name}: exists"
    if inspect.isfunction(value):
        yield f"{name}: is {'awaited' if inspect.iscoroutinefunction(value) else 'called'}"
        yield from _parameters(name, value)
    elif inspect.isclass(value):
        yield from (f"{name}: is a {base.__name__}" for base in value.__mro__[1:-1])
        if not issubclass(value, Exception) and value.__name__ not in MADE_BY_US:
            yield from _parameters(name, value)
        if dataclasses.is_dataclass(value):
            yield from (f"{name}: has the field {field.name}" for field in dataclasses.fields(value))
        for member in {member for base in filter(_is_ours, value.__mro__) for member in vars(base)}:
            if not member.startswith("_"):
                found = getattr(value, member)
                yield from _describe(f"{name}.{member}", getattr(found, "__func__", found))


def _parameters(name, function):
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            continue
        if each.kind != each.KEYWORD_ONLY:
            yield f"{name}: takes {each.name} in position {position}"
        if each.kind != each.POSITIONAL_ONLY:
            yield f"{name}: takes {each.name} by keyword"
        if each.default is each.empty:
            yield f"{name}: {each.name}{REQUIRED}"
        else:
            default = "a function" if inspect.isfunction(each.default) else repr(each.default)
            yield f"{name}: {each.name} defaults to {default}"


def fixture():
    from shiftcast.node import testing

    for name in testing.__all__:
        yield from _describe(f"{testing.__name__}.{name}", getattr(testing, name))
    for point in importlib.metadata.distribution("shiftcast").entry_points:
        yield f"{point.group}: has {point.name}"
        if point.group == "pytest11":
            yield from (f"pytest: has {name}" for name in vars(point.load()) if name.startswith("shiftcast_"))
    yield from asyncio.run(_fixture_in_use())


async def _fixture_in_use():
    """It runs under a release too, where `internals` cannot be imported."""
    from shiftcast.node.testing import Swarm

    with tempfile.TemporaryDirectory() as folder:
        async with (swarm := Swarm(Path(folder)))._running():
            peer = await swarm.send(__file__)
            facts = list(_attributes(peer))
            for setting, value in {"delay": 0.01, "loss": 0.01, **vars(LOCAL)}.items():
                swarm.configure(**{setting: value})
                facts.append(f"Swarm.configure: takes {setting}")
    return facts


def flags():
    context = click.Context(cli, **cli.context_settings)
    commands = {f"shiftcast {name}": cli.get_command(context, name) for name in cli.list_commands(context)}
    for name, command in {"shiftcast": cli, **commands}.items():
        yield f"{name}: exists"
        parameters = command.get_params(context)
        for position, each in enumerate(each for each in parameters if isinstance(each, click.Argument)):
            yield f"{name}: takes argument {position}"
            yield from _traits(f"{name}: argument {position}", each)
        for each in parameters:
            for flag in [*each.opts, *each.secondary_opts] if isinstance(each, click.Option) else ():
                yield f"{name}: {flag} takes {'no' if each.is_flag else 'a'} value"
                yield from _traits(f"{name}: {flag}", each)


def _traits(subject, parameter):
    if parameter.required:
        yield subject + REQUIRED
    if parameter.multiple or parameter.nargs == -1:
        yield f"{subject} can be repeated"
    variables = [parameter.envvar] if isinstance(parameter.envvar, str) else parameter.envvar or ()
    yield from (f"{subject} can come from {variable}" for variable in variables)
    yield from (f"{subject} can be {choice}" for choice in getattr(parameter.type, "choices", ()))


def events():
    for kind in vars(node.events).values():
        if inspect.isclass(kind) and hasattr(kind, "event"):
            blank = kind(**dict.fromkeys(field.name for field in dataclasses.fields(kind))).as_dict()
            yield from _fields(f"{kind.__name__}, the {blank['event']} event", blank)
    for line in (
        "simulate --peers 2 --size 100kB",
        "design butterfly",
        "design combination:4,2 --random shift --block-length 5 --trials 5",
        "design --tables --trials 1",
        "design no-such-network",
    ):
        yield from _printed(line, CliRunner().invoke(cli, [*line.split(), "--json"]).stdout)


def swarm_events():
    with tempfile.TemporaryDirectory() as folder:
        design.save_code(design.construct(design.butterfly()), code := Path(folder, "code.json"))
        for line, *more in (("swarm --peers", 1), ("swarm --code", code)):
            yield from _printed(
                line, run(*line.split(), *more, __file__, "--json").stdout, "progress", "hashing"
            )


def command_events():
    """What the later commands print, what a hook is given, and what a failed push raises."""
    for line in ("simulate --live --peers 2 --seconds 1", "simulate --peers 4 --sites 2 --size 100kB"):
        yield from _printed(line, CliRunner().invoke(cli, [*line.split(), "--json"]).stdout)
    with tempfile.TemporaryDirectory() as folder:
        yield from _channel_events(Path(folder))
        (fleet := Fleet(Path(folder, "hosts"))).add("good")
        yield from _printed("push", fleet.push(__file__, "good,dead:", "--json").stdout, *TIMED)
        try:
            asyncio.run(node.push(__file__, "dead:", rsh=fleet.rsh, options=LOCAL))
        except node.PushError as error:
            yield from _attributes(error)


def _channel_events(folder):
    hook = f"env | grep ^SHIFTCAST_ > {shlex.quote(str(folder / 'variables'))}"
    with contextlib.closing(Peers()) as peers:
        sender = peers.start("send", __file__, "--channel", folder / "channel", "--receivers", 1)
        receiver = peers.start("get", sender.ticket, folder / "copy", "--on-complete", hook)
        assert (receiver.finish(), sender.finish()) == (0, 0)
    for name, peer in (("send", sender), ("get", receiver)):
        yield from _printed(f"{name} of a channel", "\n".join(map(json.dumps, peer.events)), *TIMED)
    for line in (folder / "variables").read_text().replace(str(folder), "DIR").splitlines():
        if not line.startswith("SHIFTCAST_KERNEL="):
            yield f"--on-complete: is given {line}"


def _printed(line, output, *timed):
    """Events named in `timed` come only if the run is slow enough."""
    for event in map(json.loads, output.splitlines()):
        if event["event"] not in timed:
            yield from _fields(f"{line}, the {event['event']} event", event)


def _fields(subject, value, path=""):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{subject}: has {path}{key}"
            yield from _fields(subject, inner, f"{path}{key}.")
    elif isinstance(value, list):
        for inner in value:
            yield from _fields(subject, inner, path)


def routes():
    with tempfile.TemporaryDirectory() as folder:
        return [*asyncio.run(_file_routes(folder)), *asyncio.run(_stream_route())]


async def _file_routes(folder):
    """Asked of a sender while it has a neighbour, so that no list in /status is empty."""
    seen, limited = [], dataclasses.replace(SERVING, upload_limit=1000)
    (source := Path(folder, "file")).write_bytes(bytes(range(256)) * 400)
    async with node.send(source, options=limited, on_event=seen.append) as sender:
        receiver = asyncio.create_task(node.get(sender.ticket, Path(folder, "copy"), options=LOCAL))
        url = _url(seen)
        while not (status := json.loads((await asyncio.to_thread(fetch, url, "/status")).body))["links"]:
            assert not receiver.done(), receiver.result()
            await asyncio.sleep(0.02)
        facts = await asyncio.to_thread(list, _answers(url))
        receiver.cancel()
        await asyncio.wait([receiver])
    return [*facts, *_fields("/status", status)]


def _answers(url):
    for target in ("/", "/files/", "/files/file", "/status", "/metrics", "/healthz", "/healthz?complete=1"):
        for method in ("GET", "HEAD"):
            yield _answer(url, target, method)
    for line in fetch(url, "/metrics").body.decode().splitlines():
        if not line.startswith("# HELP"):
            yield f"/metrics: has {line if line.startswith('#') else line.rpartition(' ')[0]}"


async def _stream_route():
    async def chunks():
        yield b"first"
        await asyncio.Event().wait()

    seen = []
    async with node.send_stream(chunks(), live=True, options=SERVING, on_event=seen.append):
        return [await asyncio.to_thread(_answer, _url(seen), "/stream", "GET")]


def _url(seen):
    return next(event.url for event in seen if event.event == "http")


def _answer(url, target, method):
    with opened(url, target, method) as response:
        return f"{method} {target}: gives {response.status} and {response.headers.get_content_type()}"


# Each list, and the first release that has it. A list's lines never change: to ask more, add a list.
PARTS = {
    **dict.fromkeys((names, flags, events, swarm_events, routes), FIRST),
    **dict.fromkeys((fixture, command_events), SECOND),
}
SLOW = (swarm_events, command_events)  # they start processes


def releases_with(part):
    return since(PARTS[part])


def broken_promises(part):
    """For each release, what today's code no longer holds of this part."""
    today = set(part())
    found = {each: broken(promised(each, part.__name__), today) for each in releases_with(part)}
    return {commit: facts for commit, facts in found.items() if facts}
