"""Refinement: training a few-step generator on loss terms that compare its samples with real rows."""
