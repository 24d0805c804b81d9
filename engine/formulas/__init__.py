"""Prices by formula: answers in their own right, and the means of controls."""
