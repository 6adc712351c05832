"""Listeners and pictures: TensorBoard, progress, plots and HTML."""
