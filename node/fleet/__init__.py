"""`push`: a sender here, and a `get` on each of many hosts. docs/push.md has the protocol between them."""
