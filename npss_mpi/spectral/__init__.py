"""Fourier space: the box, its decomposition over ranks, transforms and inner products."""
