"""Ranking pair methods by their endpoints, before the expensive part."""
