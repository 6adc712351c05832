"""The moves of a walker: directions, step control, diffusion and convergence."""
