// An aquifer from above, in metres. A river bends along its west side, and a lake holds the head
// in the east. A well pumps between the river and a wetland.
// Remake the mesh with: gmsh -2 valley.geo
Mesh.ElementOrder = 2; // The cells follow the bends of the river.
h = 45;
Point(1) = {40, 0, 0, h};    Point(2) = {800, 0, 0, h};
Point(3) = {800, 500, 0, h}; Point(4) = {20, 500, 0, h};
Point(5) = {70, 380, 0, h};  Point(6) = {60, 260, 0, h};
Point(7) = {0, 130, 0, h};   Point(8) = {260, 220, 0, h};
Point(9) = {380, 290, 0, h};  Point(10) = {480, 280, 0, h};
Point(11) = {490, 370, 0, h}; Point(12) = {400, 380, 0, h};

Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Spline(4) = {4, 5, 6, 7, 1};
Line(5) = {9, 10}; Line(6) = {10, 11}; Line(7) = {11, 12}; Line(8) = {12, 9};

Curve Loop(1) = {1, 2, 3, 4}; Curve Loop(2) = {5, 6, 7, 8};
Plane Surface(1) = {1, 2};    Plane Surface(2) = {2};
Point{8} In Surface{1};

Physical Surface("meadow") = {1};
Physical Surface("wetland") = {2};
Physical Curve("river") = {4};
Physical Curve("lake") = {2};
Physical Point("pump") = {8};
