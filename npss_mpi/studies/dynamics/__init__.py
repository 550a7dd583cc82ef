"""Evolution in physical time."""
