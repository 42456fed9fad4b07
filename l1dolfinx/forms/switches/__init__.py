"""When the data of a form jumps, peaks or sets in."""
