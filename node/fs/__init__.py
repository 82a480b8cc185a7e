"""The file system: status, names, modes and durability. It knows nothing of peers."""
