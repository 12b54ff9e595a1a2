"""Known classes that move between the samples: a check for that, and an estimate."""
