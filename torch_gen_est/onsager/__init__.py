"""The Onsager correction: out-of-sample predictions from the model's own training."""
