"""What becomes of a solution: it is integrated leg by leg, and judged after each."""
