"""Measurement matrices, each with its own LMMSE step."""
