"""Best fits, derivatives and proposals, for any function of a parameter vector."""
