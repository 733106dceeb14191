"""Denoisers of x."""
