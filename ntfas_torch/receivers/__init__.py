"""Receivers, and the updates, starts and loops that they share."""
