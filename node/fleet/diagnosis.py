"""Why an ssh session ended, as far as its standard error tells.

This is the one place that goes by the wording of messages, since these writers give no code. ssh ends every
failure with status 255, and a shiftcast that is too old for push knows nothing of its protocol.
"""

from ..errors import ShiftcastError
from ..text import printable

SHOWN_LINES = 20
INSTALL_ADVICE = "pass --install to put this version there"
_CHATTER = ("Warning: Permanently added", "srun: Job step", "srun: Step created", "srun: error: task")
_REMEDIES = {
    "Permission denied (": "push cannot ask for a password, so add your key to the host or to ssh-agent",
    "Host key verification failed": "log in once with ssh, to check its key",
}
# A refusal must not be repeated. A jump host that cannot get through gives the cause, and then the words of a drop.
_DROPS = ("exchange_identification", "Connection closed by", "Connection reset by")
_REFUSALS = (*_REMEDIES, "authentication failures", "ssh: ", "forwarding failed", "forwarding request failed")


class LoginDroppedError(ShiftcastError):
    """It was cut off unheard, as by an sshd that is past its MaxStartups. Another try may succeed."""


def explain_end(status: int | None, stderr: str, logged_in: bool, ready: bool) -> ShiftcastError:
    """For a session that ended with no word from the agent."""
    distinct = dict.fromkeys(map(str.strip, stderr.splitlines()))
    lines = [printable(line, 300) for line in distinct if line and not line.startswith(_CHATTER)]
    said = "; ".join(line.rstrip(".") for line in lines[-3:])
    said = said or ("no cause was given" if status is None else f"exit status {status}")
    if ready:
        return ShiftcastError(f"its get ended early: {said}")
    if logged_in and "No such command" in said:
        return ShiftcastError(f"its shiftcast is too old for push; upgrade it, or {INSTALL_ADVICE}")
    if logged_in:
        return ShiftcastError(f"its shiftcast did not start: {lines[-1] if lines else said}")
    dropped = any(sign in stderr for sign in _DROPS) and not any(sign in stderr for sign in _REFUSALS)
    remedies = "".join(f"; {remedy}" for sign, remedy in _REMEDIES.items() if sign in said)
    return (LoginDroppedError if dropped else ShiftcastError)(f"cannot log in: {said}{remedies}")


def with_last_lines(message: str, stderr: str) -> str:
    """An agent of any release also prints its own error there, after its hook's output. That copy is left out."""
    lines = stderr.rsplit(f"shiftcast: {message[:20]}", 1)[0].rstrip().splitlines()[-SHOWN_LINES:]
    return printable(message) + "".join(f"\n    | {printable(line.expandtabs(), 300)}" for line in lines)
