name: cluster
n_clusters: auto # or a number. With null, model=paper or a given model.n_components, each component is a cluster
