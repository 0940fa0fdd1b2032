"""A fitted model as users hold it, and the work behind its methods and the commands that score."""
