"""What a user writes: axes, options and terms."""
