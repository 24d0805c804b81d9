"""What `requote price` and `requote compare` do, and how they show it."""
