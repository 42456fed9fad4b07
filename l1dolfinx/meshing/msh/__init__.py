"""gmsh's files: the MSH formats, their elements and their partitions."""
