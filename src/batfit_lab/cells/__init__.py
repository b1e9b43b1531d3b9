"""What a cell is, and what is done to it: materials, chemistries, factors and protocols."""
