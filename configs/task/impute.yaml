name: impute
per_class: true # a mixture for each class, where there are labels
holdout: 0.2 # the share hidden to measure the error, where missing.train is 0
grid: null # also estimate on this many points along each coordinate
points: null # a table of further places to estimate at
times: null # a list of other times: for the grid and the points, or else for the data's own places
regions: null # a variable, column or file of whole numbers: also give each region's mean
format: auto # of the grid: csv, netcdf, geotiff or npz; auto follows the input
period: null # year, season, month, week or day: also give the means over each, of the regions or else of the places
quantiles: null # a list of levels, such as [0.05,0.95]: also write those quantiles
