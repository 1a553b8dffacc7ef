// ISO 10211, case 2: a roof whose aluminium profile bridges the insulation, up to a wooden batten
// under the concrete. In metres. Remake the mesh with: gmsh -2 roof.geo
mm = 1e-3;
fine = 5 * mm;
coarse = 20 * mm;
Point(1) = {0, 0, 0, fine};
Point(2) = {500 * mm, 0, 0, coarse};
Point(3) = {500 * mm, 1.5 * mm, 0, coarse};
Point(4) = {1.5 * mm, 1.5 * mm, 0, fine};
Point(5) = {1.5 * mm, 35 * mm, 0, fine};
Point(6) = {15 * mm, 35 * mm, 0, fine};
Point(7) = {15 * mm, 36.5 * mm, 0, fine};
Point(8) = {0, 36.5 * mm, 0, fine};
Point(9) = {15 * mm, 41.5 * mm, 0, fine};
Point(10) = {0, 41.5 * mm, 0, fine};
Point(11) = {500 * mm, 41.5 * mm, 0, coarse};
Point(12) = {500 * mm, 47.5 * mm, 0, coarse};
Point(13) = {0, 47.5 * mm, 0, fine};

Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5};
Line(5) = {5, 6}; Line(6) = {6, 7}; Line(7) = {7, 8}; Line(8) = {8, 1};
Line(9) = {7, 9}; Line(10) = {9, 10}; Line(11) = {10, 8};
Line(12) = {3, 11}; Line(13) = {11, 9};
Line(14) = {11, 12}; Line(15) = {12, 13}; Line(16) = {13, 10};
Curve Loop(1) = {1:8}; Plane Surface(1) = {1};
Curve Loop(2) = {-7, 9, 10, 11}; Plane Surface(2) = {2};
Curve Loop(3) = {-3, 12, 13, -9, -6, -5, -4}; Plane Surface(3) = {3};
Curve Loop(4) = {-10, -13, 14, 15, 16}; Plane Surface(4) = {4};

Physical Surface("aluminium") = {1};
Physical Surface("wood") = {2};
Physical Surface("insulation") = {3};
Physical Surface("concrete") = {4};
Physical Curve("inside") = {1};
Physical Curve("outside") = {15};
