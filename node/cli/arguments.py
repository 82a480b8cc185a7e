"""Telling the folder from the ticket in `get TICKET [DIR]`, where the ticket may be broken into words."""

import os
import re
from bisect import bisect_left

import click
from click.core import ParameterSource

from ..errors import TicketError
from ..metadata.ticket import Ticket

Words = tuple[str, ...]

# What gets pasted in front of a ticket: the command itself, a prompt, a label or mail quoting.
_PASTED = re.compile(r"shiftcast|get|[>$#%|\"'`]+|\w+:", re.IGNORECASE)
_TICKET_LIKE = re.compile(r"shiftcast[0-9][a-z2-7]{8}", re.IGNORECASE)


def ticket_and_folder(words: Words, output: str) -> tuple[Words, str]:
    """The ticket's words, and where to save. No error repeats a word, which may hold the secret."""
    context = click.get_current_context()
    mirrors = context.params["delete"] or context.params["delete_excluded"]
    if mirrors and context.get_parameter_source("output") == ParameterSource.DEFAULT:
        output = os.environ.get("SHIFTCAST_OUTPUT", output)  # click takes an empty one for none
    if context.get_parameter_source("words") != ParameterSource.COMMANDLINE:
        return words, output
    words, rest = _split(words)
    if not rest:
        return words, output
    if len(rest) > 1 or _TICKET_LIKE.search(rest[0]) or not rest[0]:
        raise click.UsageError("only a folder may follow the ticket; put quotes around one with spaces")
    if context.get_parameter_source("output") == ParameterSource.COMMANDLINE and output != rest[0]:
        raise click.UsageError("a word after the ticket is the folder, but -o names one too; drop either")
    return words, rest[0]


def _split(words: Words) -> tuple[Words, Words]:
    if words[0] == "-":
        return words[:1], words[1:]
    if not _holds_ticket(words):
        preset = os.environ.get("SHIFTCAST_TICKET")
        if preset and len(words) == 1 and not _TICKET_LIKE.search(words[0]) and not os.path.isfile(words[0]):
            return (preset,), words
        return words, ()  # reading it will say what is wrong
    stop = bisect_left(range(len(words)), True, key=lambda count: _holds_ticket(words[:count]))
    start = bisect_left(range(stop), True, key=lambda count: not _holds_ticket(words[count + 1 : stop]))
    if not all(map(_PASTED.fullmatch, words[:start])):
        raise click.UsageError("the ticket comes first, and then the folder: shiftcast get TICKET DIR")
    return words[start:stop], words[stop:]


def _holds_ticket(words: Words) -> bool:
    try:
        Ticket.parse(" ".join(words))
    except TicketError:
        return False
    return True
