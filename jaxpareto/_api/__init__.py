"""Check a call's arguments, run it, and warn of what went wrong."""
