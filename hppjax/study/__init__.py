"""Study files, and running them."""
