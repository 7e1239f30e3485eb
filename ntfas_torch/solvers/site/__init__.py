"""Stage 2 for a surveyed site: H is known, and each user's g is estimated from a few slots."""
