"""The law of the moment at which a customer leaves for good."""
