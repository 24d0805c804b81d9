"""Earlier prices: which to keep, and which to use as a control variate."""
