// A channel 4 long and 1 wide, with an inlet on the lower half of its left end.

Mesh.MeshSizeMax = 0.1; // read_mesh(..., size=) replaces this

Point(1) = {0, 0, 0};
Point(2) = {4, 0, 0};
Point(3) = {4, 1, 0};
Point(4) = {0, 1, 0};
Point(5) = {0, 0.5, 0};
For k In {1:5}
  Line(k) = {k, k % 5 + 1};
EndFor

Curve Loop(1) = {1:5};
Plane Surface(1) = {1};

Physical Surface("domain", 1) = {1};
Physical Curve("boundary", 2) = {1:5};
Physical Curve("inlet", 3) = {5};
