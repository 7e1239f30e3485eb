"""The four commands. Only this package knows Hydra."""
