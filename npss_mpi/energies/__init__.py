"""The free energies that the package has. Only `catalogue` is imported from above."""
