"""What only the files of earlier format versions need."""
