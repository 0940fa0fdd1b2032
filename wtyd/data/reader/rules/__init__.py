"""What the columns and rows of an export mean. `catalog.py` lists every rule."""
