"""The messages that peers exchange, and their encoding."""
