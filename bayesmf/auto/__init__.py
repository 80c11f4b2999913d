"""Every choice that is made for the user, with its thresholds. Nothing here compiles."""
