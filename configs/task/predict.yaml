name: predict
grid: null # also estimate on this many points along each coordinate
points: null
times: null
regions: null
format: auto
horizon: null # forecast this many steps, in place of filling
period: null
quantiles: null
