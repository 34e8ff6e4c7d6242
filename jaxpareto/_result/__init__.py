"""The front that a call returns. Imports no solver."""
