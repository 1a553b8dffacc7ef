// The section of a steel pipe in a shell of mineral wool, in metres.
// Remake the mesh with: gmsh -2 pipe.geo
radii[] = {0.0405, 0.0445, 0.0845}; // the bore, the outside of the steel, and the jacket
Point(1) = {0, 0, 0};
For ring In {0:2}
  first = 10 * (ring + 1);
  For k In {0:3}
    Point(first + k) = {radii[ring] * Cos(k * Pi / 2), radii[ring] * Sin(k * Pi / 2), 0};
  EndFor
  For k In {0:3}
    Circle(first + k) = {first + k, 1, first + (k + 1) % 4};
  EndFor
  Curve Loop(ring + 1) = {first:first + 3};
  Transfinite Curve{first:first + 3} = 7;
EndFor
Plane Surface(1) = {2, 1};
Plane Surface(2) = {3, 2};

Physical Surface("steel") = {1};
Physical Surface("wool") = {2};
Physical Curve("bore") = {10:13};
Physical Curve("jacket") = {30:33};

// Cells of the second order follow the circles. Straight ones would make them polygons.
Mesh.ElementOrder = 2;
