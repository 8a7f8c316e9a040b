"""Abilities for any filter, each written on the public protocol, as a user could write it."""
