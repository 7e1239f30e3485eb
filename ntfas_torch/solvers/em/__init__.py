"""Expectation-maximisation (EM) over the points of the modulation, for `refined`."""
