"""Self-tuning: each signal's parameters, from the evidence of its messages."""
