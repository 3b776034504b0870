"""Figures printed by Nguyen, McLachlan and Wood, *Mixtures of Spatial Spline Regressions*."""

# Table 1: (MSE, MAD).
COMPRESSION = {"SSR": (0.106, 0.228), "Averaging": (0.149, 0.220), "Naive": (0.557, 0.631)}

# Table 2, at missing shares 0.5, 0.75, 0.9 and 0.95: MSSR, and the lowest MSE in each column.
RECOVERY = {"mse": (0.095, 0.168, 0.247, 0.298), "mad": (0.150, 0.244, 0.323, 0.363)}
BEST_RECOVERY = (0.076, 0.168, 0.247, 0.298)

# Table 3, training share by test share, each 0, 0.5, 0.75, 0.9 and 0.95: MSSRDA, and the best method in each row.
ERROR = (
    (0.111, 0.120, 0.146, 0.261, 0.408),
    (0.135, 0.142, 0.175, 0.284, 0.414),
    (0.132, 0.142, 0.168, 0.276, 0.414),
    (0.141, 0.148, 0.183, 0.288, 0.426),
    (0.159, 0.162, 0.190, 0.310, 0.435),
)
BEST_ERROR = (
    (0.056, 0.066, 0.146, 0.261, 0.408),
    (0.057, 0.071, 0.148, 0.284, 0.414),
    (0.076, 0.112, 0.168, 0.276, 0.414),
    (0.136, 0.148, 0.183, 0.288, 0.426),
    (0.153, 0.162, 0.190, 0.310, 0.435),
)
