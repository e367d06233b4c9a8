"""The five papers' experiments, and a table of their printed values beside computed ones."""
