"""The channel code, and how its words fill a frame."""
