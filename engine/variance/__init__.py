"""Controls, conditioning and importance sampling. A new one is a class here, and a line in `registry`."""
