"""Algorithm 1 of Han and Imaizumi as one function, with no Lightning."""
