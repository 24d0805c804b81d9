"""Variance reduction other than samplers and controls."""
