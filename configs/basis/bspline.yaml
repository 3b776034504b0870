name: bspline
degree: auto
