-- A task that ends with work still waiting sends the next one.
wake(1)
