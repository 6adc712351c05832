"""The loop: where to start next, budgets, events, and the methods as presets."""
