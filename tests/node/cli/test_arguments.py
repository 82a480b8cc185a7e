import pytest
from click.testing import CliRunner

from shiftcast.node.api import get as getting
from shiftcast.node.cli import cli
from shiftcast.node.metadata.ticket import Ticket

TICKET = str(Ticket(bytes(16), bytes(32), (("127.0.0.1", 9),)))
PIECES = [TICKET[:30], TICKET[30:60], TICKET[60:]]


@pytest.fixture
def get(monkeypatch):
    """The exit code, and the folders that were fetched into."""

    def run(*words, **variables):
        folders = []

        async def fetch(ticket, folder, **_):
            assert str(Ticket.parse(ticket)) == TICKET
            folders.append(folder)

        monkeypatch.setattr(getting, "get", fetch)
        result = CliRunner().invoke(cli, ["get", *words], env=variables)
        assert TICKET[20:40] not in result.output
        return result.exit_code, folders

    return run


@pytest.mark.parametrize(
    ("words", "folder"),
    [
        ([TICKET], "."),
        (PIECES, "."),
        ([TICKET, "../there"], "../there"),
        ([*PIECES, "abc"], "abc"),
        ([TICKET, "shiftcast2"], "shiftcast2"),
        (["shiftcast", "get", TICKET, "a b"], "a b"),
        ([TICKET, "same", "-o", "same"], "same"),
    ],
)
def test_one_word_after_a_whole_ticket_is_the_folder(get, words, folder):
    assert get(*words) == (0, [folder])


@pytest.mark.parametrize(
    "words",
    [
        [TICKET, "a", "b"],
        [TICKET, "a", "-o", "b"],
        ["there", TICKET],
        ["..", TICKET],
        [TICKET, TICKET],
        [TICKET, ""],
    ],
)
def test_anything_ambiguous_is_misuse(get, words):
    assert get(*words) == (2, [])


def test_a_typed_folder_goes_with_a_ticket_from_the_environment_and_beats_a_folder_from_there(get):
    assert get("there", SHIFTCAST_TICKET=TICKET, SHIFTCAST_OUTPUT="elsewhere") == (0, ["there"])


@pytest.mark.parametrize(
    ("typed", "folder"),
    [
        ("$SCRATCH/x", "/fast/x"),
        ("${SCRATCH}x", "/fastx"),
        ("~/$SCRATCH", "/home/me//fast"),
        ("cost$$SCRATCH", "cost$SCRATCH"),
        ("c$/5$", "c$/5$"),
    ],
)
def test_variables_in_the_folder_take_this_hosts_values(get, typed, folder):
    assert get(TICKET, "-o", typed, SCRATCH="/fast", HOME="/home/me") == (0, [folder])


@pytest.mark.parametrize("typed", ["$UNSET/x", "$EMPTY/x", "${HOME:-/tmp}/x", "${HOME", "$(hostname)/x"])
def test_a_variable_with_no_value_is_refused(get, typed):
    assert get(TICKET, typed, UNSET=None, EMPTY="") == (1, [])
