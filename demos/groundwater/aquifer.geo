// A vertical section from a river (x = 0) to a drainage canal (x = 300), in metres above the
// bedrock. Sand lies over gravel, and a wedge of silt between them pinches out at x = 210.
// Remake the mesh with: gmsh -2 aquifer.geo
h = 9;
Point(1) = {0, 0, 0, h};    Point(2) = {300, 0, 0, h};
Point(3) = {300, 14, 0, h}; Point(4) = {300, 32, 0, h};
Point(5) = {0, 36, 0, h};   Point(6) = {0, 20, 0, h};
Point(7) = {0, 11, 0, h};   Point(8) = {190, 11, 0, h};
Point(9) = {210, 14, 0, h}; Point(10) = {185, 18, 0, h};

Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4};  Line(4) = {4, 5};
Line(5) = {5, 6}; Line(6) = {6, 7}; Line(7) = {7, 1};  Line(8) = {7, 8};
Line(9) = {8, 9}; Line(10) = {9, 3}; Line(11) = {9, 10}; Line(12) = {10, 6};

Curve Loop(1) = {1, 2, -10, -9, -8, 7};  Plane Surface(1) = {1};
Curve Loop(2) = {8, 9, 11, 12, 6};       Plane Surface(2) = {2};
Curve Loop(3) = {10, 3, 4, 5, -12, -11}; Plane Surface(3) = {3};

Physical Surface("gravel") = {1};
Physical Surface("silt") = {2};
Physical Surface("sand") = {3};
Physical Curve("river") = {5, 6, 7};
Physical Curve("canal") = {2, 3};
Physical Curve("ground") = {4};
