"""`push`: a sender here, and a `get` on each of many hosts. docs/internals/push.md has the protocol between them."""
