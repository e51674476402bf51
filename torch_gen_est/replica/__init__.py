"""Running the user's training step and optimizer on a copy of the model."""
