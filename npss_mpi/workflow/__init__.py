"""The stages of a run, their monitor and their resumable state."""
