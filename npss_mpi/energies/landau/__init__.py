"""Landau energies, E = mean of ½ u D(−Δ) u + f(u), in one field or several."""
