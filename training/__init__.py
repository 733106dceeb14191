"""Training, experiments, file formats and the `vamp` command. Importing this loads nothing."""
