"""The history store: how an order log becomes one, and how it is written, checked and read."""
