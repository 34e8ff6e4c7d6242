"""`points=`: follow the front, and spread points evenly over it. Start at `spread.py`."""
