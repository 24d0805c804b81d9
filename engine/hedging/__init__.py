"""Partial hedging (Ben Ameur, Breton and L'Ecuyer): replicate an option on an event only, and risk default off it."""
