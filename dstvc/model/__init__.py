"""What a model is made of: terms, a family and the columns of its design."""
