"""Fronts of neural networks: the path of `points=`, with an optax optimiser as the corrector."""
