"""The subcommands of `msid`."""
