"""What is minimised, and the certificates that bound the error."""
