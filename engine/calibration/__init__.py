"""From the quotes of European options to a market and a model that reprice them."""
