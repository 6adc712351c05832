"""What the Hessian says at a batch of points: dense and matrix-free behind one interface."""
