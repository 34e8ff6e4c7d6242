"""Spread points evenly over a front. The choices are made on the host; the solving is compiled."""
