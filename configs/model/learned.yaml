covariance: learned
assignment: soft
clip: true
