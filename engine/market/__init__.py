"""The market in numbers, and the shifts that Greeks and scenarios make to it."""
