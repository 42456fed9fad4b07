"""The parts of the exact solutions on intervals, rectangles and boxes."""
