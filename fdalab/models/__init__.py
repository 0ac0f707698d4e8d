"""One file a method, each following its paper."""
