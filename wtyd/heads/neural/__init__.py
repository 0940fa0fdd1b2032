"""The neural head: what it reads, its networks, and their training."""
