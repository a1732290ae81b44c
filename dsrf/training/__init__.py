"""One loop runs any `Trainer`. A trainer owns its networks, optimizers, batches and loss."""
