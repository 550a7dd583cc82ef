"""Minimiser, eigensolver, saddle searches, certificate and paths. None knows its rank."""
