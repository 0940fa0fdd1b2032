"""Recognition networks (Eq. 26)."""
