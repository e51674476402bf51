"""The ways to predict a row as if the model had not trained on it."""
