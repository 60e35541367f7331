"""Taking the photographs: the list of shots, and the camera that fires them."""
