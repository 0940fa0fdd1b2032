"""What the continuous and the periodic engine share, since both serve a renewal process with a lifetime."""
