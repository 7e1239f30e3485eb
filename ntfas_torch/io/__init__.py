"""Users' arrays in and out, and checkpoints. The formats are described in docs/files.md."""
