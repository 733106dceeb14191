"""The shipped experiments: `vamp fit --config NAME` finds them by name."""
