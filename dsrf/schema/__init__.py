"""What a model's rows and inputs are, and their checks. This needs NumPy alone, so an export's sampler shares it."""
