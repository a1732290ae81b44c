"""Image files: decoding them, resizing them to one size, and stacking them into rows."""
