"""Thin adapters that keep the names of earlier releases working. Only aliases lead here."""
