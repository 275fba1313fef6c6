"""Files of any format as tables of named columns. Nothing here knows what a cell means."""
