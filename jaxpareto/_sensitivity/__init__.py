"""Derivatives of a front's points."""
