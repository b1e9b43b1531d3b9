"""Tables as people save them: text or xlsx to rows, and cells to numbers."""
