"""Circular-shift linear network coding: encode, recode at any rank, decode. See docs/code.md."""

from .backend import kernel_name
from .code import Code, Packet
from .decoder import Decoder
from .encoder import Encoder

__all__ = ["Code", "Decoder", "Encoder", "Packet", "kernel_name"]
