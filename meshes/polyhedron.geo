// A truncated pyramid: the unit square at z = 0, narrowing to a square of side 1/2 at z = 1.
// Its volume is 7/12.

Mesh.MeshSizeMax = 0.1; // read_mesh(..., size=) replaces this

Point(1) = {0, 0, 0};
Point(2) = {1, 0, 0};
Point(3) = {1, 1, 0};
Point(4) = {0, 1, 0};
Point(5) = {0.25, 0.25, 1};
Point(6) = {0.75, 0.25, 1};
Point(7) = {0.75, 0.75, 1};
Point(8) = {0.25, 0.75, 1};

For k In {1:4}
  Line(k) = {k, k % 4 + 1};         // around the base
  Line(k + 4) = {k + 4, k % 4 + 5}; // around the top
  Line(k + 8) = {k, k + 4};         // from the base to the top
EndFor

For k In {1:4}
  Curve Loop(k) = {k, k % 4 + 9, -(k + 4), -(k + 8)};
  Plane Surface(k) = {k};
EndFor
Curve Loop(5) = {1:4};
Plane Surface(5) = {5};
Curve Loop(6) = {5:8};
Plane Surface(6) = {6};

Surface Loop(1) = {1:6};
Volume(1) = {1};

Physical Volume("domain", 1) = {1};
Physical Surface("boundary", 2) = {1:6};
