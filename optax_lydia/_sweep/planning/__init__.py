"""Only for pickles, which name the module that a class was defined in."""
