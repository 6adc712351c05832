"""Map the minima, saddles and barriers of a PyTorch potential."""
