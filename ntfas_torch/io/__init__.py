"""Users' arrays in and out. The formats are described in docs/files.md."""
