"""What was found: points, identity, graph, store and file formats."""
