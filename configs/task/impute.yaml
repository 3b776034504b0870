name: impute
per_class: true # a mixture for each class, where there are labels
holdout: 0.2 # the share hidden to measure the error, where missing.train is 0
grid: null # for tables: also estimate on this many points along each coordinate
