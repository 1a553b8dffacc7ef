// The section in (r, z) of the NAFEMS hollow cylinder. cylinder.msh is: gmsh -2 cylinder.geo
size = 0.02;
Point(1) = {0.02, 0, 0, size}; Point(2) = {0.1, 0, 0, size};
Point(3) = {0.1, 0.14, 0, size}; Point(4) = {0.02, 0.14, 0, size};
Point(5) = {0.02, 0.1, 0, size}; Point(6) = {0.02, 0.04, 0, size};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4};
Line(4) = {4, 5}; Line(5) = {5, 6}; Line(6) = {6, 1};
Curve Loop(1) = {1:6}; Plane Surface(1) = {1};
Physical Surface("wall") = {1};
Physical Curve("cold") = {1, 2, 3};
Physical Curve("heated") = {5};
