"""From plain nested options to the objects that evaluation and training work with."""
