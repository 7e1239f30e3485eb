"""The algorithms other than the paper's, each in a file or a folder of its own."""
