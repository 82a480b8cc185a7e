"""The coded UDP path beside a link's TLS connection. See docs/internals/udp.md."""
