"""The real overlay logic in virtual time. A file's packets carry kernels and a clean-or-polluted mark, no payload."""

from .run import Outcome, simulate, simulate_live
from .scenario import LIES, LiveScenario, Scenario

__all__ = ["LIES", "LiveScenario", "Outcome", "Scenario", "simulate", "simulate_live"]
