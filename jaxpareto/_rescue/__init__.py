"""What the plain path leaves out: one file a tactic, each saying which failure it answers."""
