"""After training: lost modes, the final eta, the cause of a failure, and derivatives."""
