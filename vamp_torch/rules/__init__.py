"""The variants of an iteration: its precisions, its update, and its step in amplitude."""
