"""The model and its fold copies as one predictor, with error bars. Tensors in, tensors out."""
