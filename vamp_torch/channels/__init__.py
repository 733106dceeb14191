"""Denoisers of z = A x, given the measurements."""
