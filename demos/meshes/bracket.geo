// An angle bracket with a rib and four holes, in metres.
//   gmsh -3 bracket.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 0.1, 0.06, 0.008};
Box(2) = {0, 0, 0, 0.008, 0.06, 0.08};
Wedge(3) = {0.008, 0.008, 0, 0.045, 0.045, 0.006};
Rotate {{1, 0, 0}, {0, 0, 0}, Pi / 2} { Volume{3}; }
Translate {0, 0.033, 0} { Volume{3}; }
BooleanUnion(4) = { Volume{1}; Delete; }{ Volume{2, 3}; Delete; };
Cylinder(5) = {0.082, 0.015, -1, 0, 0, 2, 0.006};
Cylinder(6) = {0.082, 0.045, -1, 0, 0, 2, 0.006};
Cylinder(7) = {-1, 0.013, 0.064, 2, 0, 0, 0.005};
Cylinder(8) = {-1, 0.047, 0.064, 2, 0, 0, 0.005};
BooleanDifference(9) = { Volume{4}; Delete; }{ Volume{5:8}; Delete; };
Physical Volume("steel") = {9};
Mesh.MeshSizeMax = 0.0055;
Mesh.MinimumCirclePoints = 10;
