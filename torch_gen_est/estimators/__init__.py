"""The methods that turn training steps into an out-of-sample prediction for every row."""
