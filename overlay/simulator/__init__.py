"""The real overlay logic in virtual time. Packets carry kernels and a clean-or-polluted mark, no payload."""

from .run import Outcome, simulate
from .scenario import LIES, Scenario, random_faults

__all__ = ["LIES", "Outcome", "Scenario", "random_faults", "simulate"]
