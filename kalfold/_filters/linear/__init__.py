"""Filters whose model is matrices: given once, in each packet, or as one regression."""
