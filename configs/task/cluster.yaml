name: cluster
n_clusters: null # a number, or auto. By default it is found; with model=paper or model.n_components, each component is a cluster
class_variances: auto # what latent classes have of their own beside their means: equal (nothing), noise or all
