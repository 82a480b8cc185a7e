"""Keeps traffic inside a site: who is near, and which peers hold the links to other sites."""
