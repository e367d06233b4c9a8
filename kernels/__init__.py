"""The model and the mathematics: arrays in, arrays out."""
