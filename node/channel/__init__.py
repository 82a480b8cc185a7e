"""Channels: one ticket, and a succession of versions. docs/channels.md describes them."""
