"""What the source multicasts, how fast, and what a listener leaves to it. See docs/internals/multicast.md."""
