"""What spares a desktop time, and changes no answer beyond round-off. No board loads it."""
