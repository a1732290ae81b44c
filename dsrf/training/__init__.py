"""The one training loop. Base training, reflow and distillation differ in their batches and their objective."""
