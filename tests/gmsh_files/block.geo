// The box [0, 2] x [0, 1] x [0, 3]. The files block-*.msh are
//   gmsh -3 block.geo -format msh22 (or msh41) [-bin]
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 2, 1, 3};
MeshSize{PointsOf{Volume{1};}} = 3;
Physical Volume("solid", 1) = {1};
Physical Surface("bottom", 2) = {5};
Physical Surface("top", 3) = {6};
