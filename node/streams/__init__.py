"""Input of unknown length: cut into signed generations at one end, and emitted in order at the others."""
