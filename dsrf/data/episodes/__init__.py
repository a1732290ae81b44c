"""Demonstrations: episodes of several fields, and the windows that a policy learns from."""
