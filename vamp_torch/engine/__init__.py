"""Below the network: what runs its layers, from the checks of y to those of the result."""
