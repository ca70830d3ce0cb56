"""A module a group. Each has `run(settings)`, which yields `Report`s."""
