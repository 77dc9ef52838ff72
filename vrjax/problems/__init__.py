"""What is minimised: data, losses, penalties, and the certificates that bound the error."""
