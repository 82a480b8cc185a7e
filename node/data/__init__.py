"""Payloads: their buffers, their cache, and the packets that are made from them."""
