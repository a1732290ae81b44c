"""Streaming samples to files."""
