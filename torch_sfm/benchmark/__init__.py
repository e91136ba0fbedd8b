"""Speed, against the paper's algorithm. docs/speed.md gives the method."""
