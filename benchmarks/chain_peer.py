"""One link of a bare chain, which only encrypts, hashes, stores and forwards: the least that the job needs.

    python chain_peer.py FILE source|receiver

It prints "ready" and its port, reads the next link's port (or an empty line), and prints "done".
"""

import socket
import sys
from itertools import count

from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

RECORD_BYTES, TAG_BYTES = 1 << 20, 16

path, is_source = sys.argv[1], sys.argv[2] == "source"
listener = socket.create_server(("127.0.0.1", 0))
print("ready", listener.getsockname()[1], flush=True)
onward = socket.create_connection(("127.0.0.1", int(port))) if (port := input()) else None
inward = None if is_source else listener.accept()[0]
cipher, plain, sealed = AESGCM(bytes(16)), bytearray(RECORD_BYTES), bytearray(RECORD_BYTES + TAG_BYTES)
with open(path, "rb" if is_source else "wb", buffering=0) as file:
    for number in count():
        if not (inward.recv_into(sealed, 0, socket.MSG_WAITALL) if inward else file.readinto(plain)):
            break
        if inward:
            cipher.decrypt_into(number.to_bytes(12), sealed, None, plain)
            file.write(plain)
        blake3(plain).digest()
        if onward:
            cipher.encrypt_into(number.to_bytes(12), plain, None, sealed)
            onward.sendall(sealed)
if onward:
    onward.close()
print("done", flush=True)
input()
