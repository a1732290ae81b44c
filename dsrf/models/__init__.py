"""Velocity networks, and the model that ties one to its data and its source distribution."""
