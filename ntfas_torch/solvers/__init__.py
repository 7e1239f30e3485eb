"""The numerics that receivers share."""
