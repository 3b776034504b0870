name: compress
