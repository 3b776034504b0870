name: predict
grid: null # for tables: also estimate on this many points along each coordinate
