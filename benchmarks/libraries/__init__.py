"""Other people's modules, each with ``GeneralizationEstimator()`` and no argument."""
