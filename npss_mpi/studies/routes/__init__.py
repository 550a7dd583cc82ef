"""Minima joined by searches: routes among competing phases, chains and landscapes."""
