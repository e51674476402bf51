"""The user's training step: seeing what it did, and repeating it on a copy."""
