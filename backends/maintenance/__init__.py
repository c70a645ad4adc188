"""Work on the store as a whole: check, repair and backup."""
