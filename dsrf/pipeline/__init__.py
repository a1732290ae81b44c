"""Stages over a run folder."""
