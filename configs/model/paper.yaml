# The model of Nguyen, McLachlan and Wood.
covariance: isotropic
assignment: hard
clip: false
