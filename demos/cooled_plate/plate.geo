// NAFEMS T4: a plate with one hot edge, one insulated edge and two cooled ones.
// In metres. Remake the mesh with: gmsh -2 plate.geo
size = 0.1;
Point(1) = {0, 0, 0, size};
Point(2) = {0.6, 0, 0, size};
Point(3) = {0.6, 1, 0, size};
Point(4) = {0, 1, 0, size};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};

Physical Surface("plate") = {1};
Physical Curve("hot") = {1};
Physical Curve("cooled") = {2, 3};
