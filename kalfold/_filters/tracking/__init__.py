"""Functions from filters to a filter, for many targets, manoeuvres and late packets."""
