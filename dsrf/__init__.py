"""One-step generators from rectified flow with divergence-suppressing couplings."""
