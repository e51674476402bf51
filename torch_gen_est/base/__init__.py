"""What every other folder needs: errors, random state, ranks and memory."""
