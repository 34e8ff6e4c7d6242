"""`points=`: follow the front, and spread points evenly over it. `spread.py` reads top to bottom."""
