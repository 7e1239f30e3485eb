"""Moving users and carrier frequency offsets, for `tracking`."""
