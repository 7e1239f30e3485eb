"""The signal model: sizes, schedules, constellations, channels and simulated frames."""
