# Every key and its default is in ddcid_torch/app/schema.py; `ddcid --cfg job` prints them.
defaults:
  - /schema/run@_here_
  - problem: iris
  - method: adaptive
  - budget: default
  - logging: default
  - _self_
  - override hydra/help: ddcid
  - override hydra/job_logging: none

output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_${run_tag:}

hydra:
  run:
    dir: ${absolute:${output_dir}}
  sweep:
    dir: ${absolute:${output_dir}}
    subdir: ${job_name:}
  # The app writes .hydra/ itself: Hydra would overwrite that of a folder that is then refused.
  output_subdir: null
  job:
    name: ddcid
  callbacks:
    supervisor:
      _target_: ddcid_torch.app.sweeps.Supervisor
