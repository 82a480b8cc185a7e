"""Circular-shift codes for a known network: construct, lift, verify, save and draw. See docs/design.md."""

from .circulants import circulant, circulant_rank, diagonalise
from .construction import construct, sufficient_block_length
from .drawing import draw
from .errors import DesignError, NoSolutionError
from .fractional import FractionalCode
from .graphfiles import read_graph
from .named import butterfly, combination, swirl
from .network import Edge, Network, Unit
from .randomised import random_code, success_rate
from .saving import load_code, save_code
from .shiftcode import ShiftCode, lift

__all__ = [
    "DesignError",
    "Edge",
    "FractionalCode",
    "Network",
    "NoSolutionError",
    "ShiftCode",
    "Unit",
    "butterfly",
    "circulant",
    "circulant_rank",
    "combination",
    "construct",
    "diagonalise",
    "draw",
    "lift",
    "load_code",
    "random_code",
    "read_graph",
    "save_code",
    "success_rate",
    "sufficient_block_length",
    "swirl",
]
