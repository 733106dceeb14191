"""`fit`: choosing a prior for example signals, and training the network around it."""
