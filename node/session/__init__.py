"""One running peer: its session, and the transfers that it takes part in."""
