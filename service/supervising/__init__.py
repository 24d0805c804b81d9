"""The processes behind `requote serve`: starting them, restarting them, and the embedded store."""
