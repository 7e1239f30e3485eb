"""Running a receiver on recorded frames."""
