"""Tables of daily closes as people have them, read into a book's scenarios."""
