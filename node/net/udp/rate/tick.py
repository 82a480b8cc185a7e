"""How often a busy peer wakes, and so how far ahead it schedules its uplink."""

from . import constants as c


class Tick:
    """Waking with cold caches costs as much as dozens of datagrams, so a peer short of processor wakes less."""

    def __init__(self) -> None:
        self._base = c.MIN_TICK_SECONDS
        self._lateness = self._worst = 0.0

    @property
    def period(self) -> float:
        return min(self._base + c.TICK_LATENESS_GAIN * self._lateness, c.MAX_TICK_GAIN * self._base)

    @property
    def ahead(self) -> float:
        """What is scheduled must last until the next tick, even a late one."""
        return min(self.period + self._worst + c.AHEAD_MARGIN_SECONDS, c.MAX_AHEAD_SECONDS)

    @property
    def hold(self) -> float:
        """The least time between a path's acks, for those that only announce. Zero with processor to spare."""
        return c.HOLD_TICKS * self.period if self.period > c.HOLD_GAIN * self._base else 0.0

    def allow(self, max_read_delay: float) -> None:
        """The most pressing path can wait so long for its datagrams to be read."""
        self._base = min(max(max_read_delay, c.MIN_TICK_SECONDS), c.MAX_TICK_SECONDS)

    def on_served(self, late: float, worked: float) -> None:
        """A tick was `late`. Only what the peer's own work since the last does not explain is a shortage."""
        late = min(max(late, 0.0), c.MAX_AHEAD_SECONDS)
        self._lateness += (max(late - worked, 0.0) - self._lateness) * c.LATENESS_GAIN
        self._worst = max(late, self._worst * (1 - c.WORST_LATENESS_DECAY))
