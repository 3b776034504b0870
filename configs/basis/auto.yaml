name: auto
degree: auto
