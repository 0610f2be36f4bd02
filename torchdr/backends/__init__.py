"""The fast forms of a step, which all read one description of the problem."""
