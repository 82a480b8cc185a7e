"""The codec alone: a relay mixes what it has without decoding, and both of its links lose packets."""

import numpy as np

from shiftcast.codec import Code, Decoder, Encoder

LOSS = 0.2

rng = np.random.default_rng(1)
code = Code(block_length=5, generation_size=32, symbol_size=1024)
data = rng.bytes(32 * 1024)
source, relay, receiver = Encoder(code, data), Decoder(code), Decoder(code)

rounds = 0
while receiver.rank < code.generation_size:
    rounds += 1
    if rng.random() > LOSS:
        relay.add(source.encode(rng))
    if relay.rank and rng.random() > LOSS:
        receiver.add(relay.recode(rng))

assert bytes(receiver.decode()) == data
print(f"after {rounds} rounds, decoded {len(data)} bytes")
