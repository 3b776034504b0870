# docs/reference.md describes every key.
defaults:
  - _self_
  - task: classify
  - model: learned
  - data: digits
  - basis: auto
  - logger: null
  - callbacks: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S}
checkpoint: null # the model that task=predict applies
logger: {} # Lightning loggers and callbacks, each under a name of your choice with its _target_
callbacks: {}

missing: # hide this share of the readings on purpose
  train: 0.0
  test: 0.0
  pattern: random # random, blocks or clouds

model:
  method: auto # or mixture, or gp for a Gaussian process
  effort: default # quick, default or thorough
  nodes: auto
  bounds: null
  n_components: auto
  max_components: 40
  criterion: bic
  init: auto
  n_init: 1
  kernel_range: auto
  noise: auto
  shrinkage: auto
  shared_noise: true
  features: auto
  priors: null # classify: uniform, or a share for each class
  smoothing: null # classify, cluster: auto lets neighbouring dates inform each other, as places do by default
  max_iter: 200
  tol: auto
  time: auto
  scale: auto
  values: auto # impute, forecast: real, positive, count, angle, rising or [LOW,HIGH]

trainer:
  accelerator: cpu # or gpu, or auto
  max_epochs: null # Lightning's name for model.max_iter
  precision: null # and for dtype
  enable_progress_bar: true
  devices: 1
  num_nodes: 1
  batch_size: auto
  memory_budget: auto
  dtype: auto
  accelerate: true
  stepwise: false

data:
  root: data
  download: true
  test_share: 0.25 # where the data has no test set of its own
  path: null

hydra:
  run:
    dir: ${expanduser:${output_dir}}
  sweep:
    dir: ${expanduser:${output_dir}}
    subdir: ${hydra.job.num}
  output_subdir: null
  job:
    name: mssr
    chdir: false
  help:
    header: |
      mssr clusters, fills in and classifies surfaces, however few points each has.

        mssr task=classify missing.train=0.5 missing.test=0.5
        mssr task=impute data=file data.path=maps.nc
        mssr task=predict checkpoint=outputs/RUN/model.ckpt data=file data.path=new.nc
