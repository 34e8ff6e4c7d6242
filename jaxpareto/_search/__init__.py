"""An evolutionary search for the branches of a front that following cannot reach."""
