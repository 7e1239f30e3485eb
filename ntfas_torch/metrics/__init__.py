"""Scores of an estimate, their confidence intervals, and bounds."""
