"""What the layer and the optimisers need: fixed values in a model, and updates that keep their bounds."""
