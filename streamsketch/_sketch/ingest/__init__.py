"""How rows enter a state, on one worker or many."""
