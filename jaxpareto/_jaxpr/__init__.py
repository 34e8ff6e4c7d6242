"""What a traced function shows of itself. All that knows JAX's representation is here."""
