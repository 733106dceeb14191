"""Exported networks: writing them, opening them, and checking them against their source."""
