"""Ranks: the communicator, agreed decisions, launch checks and time accounting."""
