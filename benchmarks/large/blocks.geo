// The unit cube in two halves, with 6 nx ny nz tetrahedra. nx must be even.
SetFactory("OpenCASCADE");
DefineConstant[nx = 28, ny = 30, nz = 30];
Box(1) = {0, 0, 0, 0.5, 1, 1};
Box(2) = {0.5, 0, 0, 0.5, 1, 1};
BooleanFragments{Volume{1, 2}; Delete;}{}
e = 1e-6;
Transfinite Curve{:} = nx / 2 + 1;
For i In {0:2}
  For j In {0:1}
    Transfinite Curve{Curve In BoundingBox{i/2 - e, -e, j - e, i/2 + e, 1 + e, j + e}} = ny + 1;
    Transfinite Curve{Curve In BoundingBox{i/2 - e, j - e, -e, i/2 + e, j + e, 1 + e}} = nz + 1;
  EndFor
EndFor
Transfinite Surface{:};
Transfinite Volume{:};
Physical Volume("insulator") = {1};
Physical Volume("metal") = {2};
Physical Surface("held") = Surface In BoundingBox{-e, -e, -e, e, 1 + e, 1 + e};
Physical Surface("cooled") = Surface In BoundingBox{0.5 - e, -e, 1 - e, 1 + e, 1 + e, 1 + e};
