"""Channels: one ticket, and a succession of versions. docs/internals/channels.md describes them."""
