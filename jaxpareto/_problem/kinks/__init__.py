"""Find the kinks in the user's functions, and evaluate those with each kink rounded off."""
