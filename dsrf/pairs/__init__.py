"""Making couplings: (source, endpoint) pairs from a trained flow."""
