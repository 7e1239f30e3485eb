"""Decoding inside the receiver, for `turbo`."""
