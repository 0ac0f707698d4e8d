"""One folder a method, each following its paper, and what the methods' fits share."""
