"""Tables of daily closes, volatilities, rates and FX as people have them, read into a book's scenarios."""
