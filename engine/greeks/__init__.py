"""Sensitivities from the same run as the price (Boyle, Broadie and Glasserman, section 4)."""
