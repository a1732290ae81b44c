"""Flow matching: regression on a coupling, which base training, reflow and distillation share."""
