"""What to shoot: the paper's capture protocol as a shot list, and a script that fires it."""
