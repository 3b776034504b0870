name: mesh
degree: auto
path: null # a mesh file; left out, the mesh comes from the mask or the stations
