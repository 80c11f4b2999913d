"""What all terms are written in: the arguments, the parameters, the pooled prior and the scaled problem."""
