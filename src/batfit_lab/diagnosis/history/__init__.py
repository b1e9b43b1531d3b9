"""A life's cycles as the fit sees them, and what the user says about them."""
