"""The sender's files: scanned, hashed, watched, and read a generation at a time."""
