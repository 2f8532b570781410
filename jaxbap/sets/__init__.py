"""What a set is: parameters and a pure projection."""
