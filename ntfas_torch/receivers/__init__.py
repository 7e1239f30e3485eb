"""The receivers that a user can name, with their base class, estimate and checkpoints."""
