// The regular hexagon of side 1/2 centred on (1/2, 1/2). Its area is 3 sqrt(3) / 8.

Mesh.MeshSizeMax = 0.05; // read_mesh(..., size=) replaces this

For k In {1:6}
  Point(k) = {(1 + Cos(k * Pi / 3)) / 2, (1 + Sin(k * Pi / 3)) / 2, 0};
EndFor
For k In {1:6}
  Line(k) = {k, k % 6 + 1};
EndFor

Curve Loop(1) = {1:6};
Plane Surface(1) = {1};

Physical Surface("domain", 1) = {1};
Physical Curve("boundary", 2) = {1:6};
