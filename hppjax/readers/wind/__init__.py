"""Wind speeds to the output of a farm that has no record of its own."""
