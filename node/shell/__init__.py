"""The user's own shell commands, and the processes that they start."""
