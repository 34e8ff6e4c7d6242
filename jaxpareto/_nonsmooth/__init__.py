"""Kinks and cusps: find them, and solve through them with the smooth corrector."""
