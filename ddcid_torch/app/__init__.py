"""The command line: Hydra entry, config schema, data loading and subcommands."""
