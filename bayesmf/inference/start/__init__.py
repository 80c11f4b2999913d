"""Where the engines start: first guesses, the best of them after a little EM, and points scattered about it."""
