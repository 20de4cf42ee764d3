// A section through a heat sink on a board with four chips, in millimetres.
// gmsh -2 heat_sink.geo writes heat_sink.msh.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 80, 8};
For i In {0:7}
  Rectangle(10 + i) = {1 + 10.5 * i, 8, 0, 4.5, 22};
EndFor
For i In {0:3}
  Rectangle(20 + i) = {6 + 19 * i, -3, 0, 11, 3};
  Disk(30 + i) = {11.5 + 19 * i, 4.5, 0, 1.8};
EndFor
BooleanUnion(40) = {Surface{1}; Delete;}{Surface{10:17}; Delete;};
BooleanDifference(41) = {Surface{40}; Delete;}{Surface{30:33}; Delete;};
BooleanFragments{Surface{41, 20:23}; Delete;}{}
Physical Surface("sink") = {41};
For i In {0:3}
  Physical Surface(Sprintf("chip %g", i + 1)) = {20 + i};
EndFor
Physical Curve("pipes") = Curve In BoundingBox{1, 1, -1, 79, 7, 1};
Physical Curve("fins") = Curve In BoundingBox{-1, 7.9, -1, 81, 31, 1};
Mesh.MeshSizeMax = 1.2;
Mesh.MeshSizeFromCurvature = 14;
