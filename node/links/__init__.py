"""Authenticated links between peers."""
