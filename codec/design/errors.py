"""What can go wrong, and how names from users appear in the message."""

from collections.abc import Sequence

MAX_LISTED = 8


class DesignError(ValueError):
    """A network, a file or a code cannot be used. The message is one line that names the cause."""


class NoSolutionError(DesignError):
    """The code leaves a receiver unable to decode, or no code was found that does not."""


def shown(name: object, limit: int = 60) -> str:
    """One harmless line of at most about `limit` characters."""
    text = str(name)
    text = text if len(text) <= limit else text[: limit - 3] + "..."
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in text)


def quoted(name: object) -> str:
    return f"'{shown(name)}'"


def listed(names: Sequence[object]) -> str:
    more = f" and {len(names) - MAX_LISTED} more" if len(names) > MAX_LISTED else ""
    return ", ".join(map(quoted, names[:MAX_LISTED])) + more


def check_limit(what: str, amount: int, limit: int) -> None:
    if amount > limit:
        raise DesignError(f"{amount:,} {what} are past the limit of {limit:,}")
