"""What every other folder needs: errors, limits, devices, random state and small tools."""
