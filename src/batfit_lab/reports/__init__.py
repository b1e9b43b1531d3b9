"""How results are shown: every figure, and the HTML report."""
