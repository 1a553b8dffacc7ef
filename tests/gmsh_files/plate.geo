// The rectangle [0, 2] x [0, 1] in two halves, with groups that overlap. The files plate-*.msh are
//   gmsh -2 plate.geo -format msh22 (or msh41) [-bin]
// and plate-everything.msh is in format 4.1, with -save_all -save_parametric.
Point(1) = {0, 0, 0, 0.5}; Point(2) = {1, 0, 0, 0.5}; Point(3) = {2, 0, 0, 0.5};
Point(4) = {2, 1, 0, 0.5}; Point(5) = {1, 1, 0, 0.5}; Point(6) = {0, 1, 0, 0.5};
Point(7) = {5, 5, 5, 0.5};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5};
Line(5) = {5, 6}; Line(6) = {6, 1}; Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {7, -4, -3, -2}; Plane Surface(2) = {2}; // clockwise

Physical Surface("steel", 1) = {1};
Physical Surface("béton armé", 2) = {2};
Physical Surface("all", 10) = {1, 2};
Physical Curve("left", 1) = {6};
Physical Curve("right", 3) = {-3};
Physical Curve("ends", 4) = {3, 6};
Physical Curve("seam", 5) = {7};
Physical Curve(6) = {4, 5};
Physical Point("far away", 7) = {7};
