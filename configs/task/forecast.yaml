name: forecast
horizon: 7 # steps after the last date
holdout: 0.1 # the share of the dates, at the end, that checks the forecasts and that the fit does not see
points: null # a table of further places to forecast at
grid: null # also forecast on this many points along each coordinate
format: auto # of the forecast and the grid: csv, netcdf, geotiff or npz; auto follows the input
quantiles: null # a list of levels, such as [0.05,0.95]: also write those quantiles
