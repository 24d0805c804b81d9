"""An anchor's proxy: how it is measured, how it answers a tick, and how it is kept good."""
