"""Sampling from an export. This needs only NumPy and onnxruntime."""
