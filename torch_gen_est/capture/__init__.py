"""What one training step did: its rows, its loss, its gradients and its update."""
