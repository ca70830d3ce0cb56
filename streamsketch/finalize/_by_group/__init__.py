"""Tables with an answer for every group, computed a chunk of groups at a time."""
