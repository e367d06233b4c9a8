"""Random models, checked against plain twins and against other ways of writing them."""
