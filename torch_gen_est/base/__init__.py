"""What every other folder needs: errors, devices, random state and small tools."""
