"""Many unlabelled samples: an answer for each, and what they show together."""
