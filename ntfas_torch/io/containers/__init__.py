"""The file formats, each listing its variables without loading them."""
