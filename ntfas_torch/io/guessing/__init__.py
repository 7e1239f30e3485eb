"""Other ways to read a file, which are suggested where it cannot be read as it is."""
