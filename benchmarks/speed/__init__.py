"""How long default fits take: beside mgcv, and beside panels that are easy."""
