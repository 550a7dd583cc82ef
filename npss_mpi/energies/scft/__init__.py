"""Self-consistent field theory of an incompressible melt of linear A/B block copolymers."""
