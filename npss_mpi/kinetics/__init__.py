"""From a saddle to a rate: its symmetries, its determinants, its growth, and Langer's formula."""
