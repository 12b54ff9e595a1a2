"""What needs no model (scores, counts and guarantees), and the choice among estimates."""
