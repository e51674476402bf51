"""Which rows a batch holds, and how to get them back."""
