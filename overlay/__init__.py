"""Who asks whom for what. No sockets, disk or clock: time and randomness are arguments.

Nothing here is public. `peer.Peer` is the way in; the node and the simulator both drive it.
"""
