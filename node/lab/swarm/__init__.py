"""`swarm`: a sender and receivers as real processes on this machine."""
