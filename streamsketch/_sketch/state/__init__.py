"""What a sketch holds. A published state never changes: work happens on a fork."""
