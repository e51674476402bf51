"""What a run reports: its errors, their history and best step, the summary, and comparisons."""
