name: grid
degree: auto
