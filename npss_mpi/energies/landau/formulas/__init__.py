"""Landau models that a case file spells out as formulas."""
