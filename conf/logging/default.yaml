# Progress, TensorBoard and the report.
defaults:
  - /schema/logging@_here_
