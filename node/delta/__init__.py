"""Bytes that need no fetching: basis files, chunks and patches."""
