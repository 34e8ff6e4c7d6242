"""Find the kinks in a program, and evaluate it with their envelopes in their place."""
