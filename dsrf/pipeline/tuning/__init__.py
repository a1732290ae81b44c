"""Ranking pair generators by their endpoints, before the expensive part."""
