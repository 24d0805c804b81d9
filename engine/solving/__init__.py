"""The value of one of a product's terms at which it has a given price."""
