"""Ways to turn several objectives into one. `interface.py` says what each must do."""
