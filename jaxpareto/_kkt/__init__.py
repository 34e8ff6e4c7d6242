"""Linear algebra for Newton's system. `interface.py` says what a back end must do."""
