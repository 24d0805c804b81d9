"""Observations to cash flows. A new product is one file here."""
