"""What each subcommand of `otfs-torch` does with its config."""
