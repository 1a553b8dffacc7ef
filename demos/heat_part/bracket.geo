// A power module on a gap pad, on an aluminium bracket whose upright is bolted to a cold wall.
// In metres. Remake the mesh with: gmsh -3 bracket.geo
SetFactory("OpenCASCADE");
mm = 1e-3;
Box(1) = {0, 0, 0, 60 * mm, 30 * mm, 6 * mm};
Box(2) = {0, 0, 0, 6 * mm, 30 * mm, 30 * mm};
BooleanUnion(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Box(4) = {34 * mm, 7 * mm, 6 * mm, 20 * mm, 16 * mm, 2 * mm};
Box(5) = {34 * mm, 7 * mm, 8 * mm, 20 * mm, 16 * mm, 4 * mm};
// Without this the three solids would be meshed apart, and no heat could pass between them.
BooleanFragments{Volume{3, 4, 5}; Delete;}{}

e = 0.01 * mm;
Physical Volume("bracket") = {3};
Physical Volume("pad") = {4};
Physical Volume("module") = {5};
Physical Surface("wall") = Surface In BoundingBox{-e, -1, -1, e, 1, 1};
MeshSize{PointsOf{Volume{:};}} = 7 * mm;
