"""Running the user's own training step on other weights and other rows, and leaving no trace."""
