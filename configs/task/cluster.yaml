name: cluster
n_clusters: null # left out, each component is a cluster
