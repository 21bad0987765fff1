"""Many runs from one question: the grid, the workers, what is kept of each run, and the table."""
