"""Hydra groups: models, experiments and clusters. Data only."""
