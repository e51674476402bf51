"""Cross-validation in lockstep with the user's training."""
