"""Free energies, and the ordered phases that they admit."""
