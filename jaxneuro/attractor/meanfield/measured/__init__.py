"""The mean field of a network whose cells have been measured. `attractor/measuring` measures them."""
