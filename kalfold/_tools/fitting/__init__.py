"""What `fit` is made of: scales for the parameters, a cost, and a search for its minimum."""
