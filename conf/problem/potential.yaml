# Your own function, torch.nn.Module or Potential, importable from the current folder:
#   ddcid problem._target_=my_file.energy +problem.depth=2 'bounds=[[-2,2],[-2,2]]'
_target_: ???
