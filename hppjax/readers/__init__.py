"""From operators' files to series and histories."""
