// The unit square.

Mesh.MeshSizeMax = 0.05; // read_mesh(..., size=) replaces this

Point(1) = {0, 0, 0};
Point(2) = {1, 0, 0};
Point(3) = {1, 1, 0};
Point(4) = {0, 1, 0};

Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};

Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

Physical Surface("domain", 1) = {1};
Physical Curve("boundary", 2) = {1:4};
